#include "slb/tables/maglev.h"

#include <map>
#include <random>

#include "slb/packet/flow_hash.h"
#include "tests/support/matchers.h"

namespace beaver::slb {
namespace {

std::vector<MaglevBackend> EqualBackends(int count) {
  std::vector<MaglevBackend> backends;
  for (int i = 1; i <= count; ++i) {
    backends.push_back({"web" + std::to_string(i), 1, TargetIndex(i)});
  }
  return backends;
}

std::map<TargetIndex, int> Shares(const MaglevTable& table) {
  std::map<TargetIndex, int> shares;
  for (const TargetIndex target : table.slots()) ++shares[target];
  return shares;
}

// Plain Maglev for equal weights, with each permutation written out.
std::vector<TargetIndex> PlainModel(std::vector<MaglevBackend> backends) {
  constexpr uint64_t kM = 65537;
  std::ranges::sort(backends, {}, &MaglevBackend::name);
  std::vector<TargetIndex> table(kM, TargetIndex::kNone);
  std::vector<uint64_t> next(backends.size());
  for (size_t turn = 0; turn < kM; ++turn) {
    const size_t i = turn % backends.size();
    const uint64_t offset = HashName(backends[i].name, 1) % kM;
    const uint64_t skip = HashName(backends[i].name, 2) % (kM - 1) + 1;
    while (table[(offset + next[i] * skip) % kM] != TargetIndex::kNone) ++next[i];
    table[(offset + next[i] * skip) % kM] = backends[i].target;
  }
  return table;
}

TEST(Maglev, MatchesThePlainModelWhateverTheOrder) {
  std::vector<MaglevBackend> backends = EqualBackends(12);
  const std::vector<TargetIndex> expected = PlainModel(backends);
  std::mt19937 random(1);
  for (int i = 0; i < 5; ++i) {
    std::ranges::shuffle(backends, random);
    EXPECT_TRUE(MaglevTable(backends).slots() == expected);
  }
}

TEST(Maglev, SharesFollowTheWeights) {
  std::vector<MaglevBackend> backends = EqualBackends(4);
  const std::array<uint32_t, 4> weights = {1, 9, 990, 0};
  for (size_t i = 0; i < weights.size(); ++i) backends[i].weight = weights[i];
  auto shares = Shares(MaglevTable(backends));
  for (const MaglevBackend& backend : backends) {
    EXPECT_NEAR(shares[backend.target], 65.537 * backend.weight, backend.weight == 0 ? 0 : 2);
  }
}

TEST(Maglev, RemovingABackendMovesLittleElse) {
  std::vector<MaglevBackend> backends = EqualBackends(20);
  const MaglevTable before(backends);
  backends.pop_back();
  const MaglevTable after(backends);
  int moved = 0;
  for (size_t i = 0; i < MaglevTable::kSize; ++i) {
    moved += before.slots()[i] != after.slots()[i] ? 1 : 0;
  }
  EXPECT_NEAR(moved / 65537.0, 1 / 20.0, 0.01);
  EXPECT_TRUE(MaglevTable(EqualBackends(20)).slots() == before.slots());
}

TEST(Maglev, PicksNothingFromAnEmptyPool) {
  EXPECT_EQ(MaglevTable({}).slots().at(MaglevTable::SlotOf(~uint64_t{0})), TargetIndex::kNone);
}

TEST(FlowHash, SpreadsFlowsThatDifferInOneField) {
  const MaglevTable table(EqualBackends(8));
  for (const int shift : {0, 16, 64}) {  // The destination port, source port and source address.
    std::map<TargetIndex, int> flows;
    for (uint64_t i = 0; i < 64000; ++i) {
      ++flows[table.slots()[MaglevTable::SlotOf(shift == 64 ? HashFlow(i << 32 | 7, 80, 6)
                                                            : HashFlow(7, i << shift, 6))]];
    }
    for (const auto& [target, count] : flows) EXPECT_NEAR(count, 8000, 400) << shift;
  }
}

// SLBs of different releases serve one VIP during an upgrade.
TEST(FlowHash, NeverChanges) {
  EXPECT_EQ(HashFlow(0xc6130002cb00710a, 0x9c400050, 6), 0x20cafd8b6a4f61e1U);
  EXPECT_EQ(HashName("web0", 1), 0x696adf4b3e8158a6U);
}

}  // namespace
}  // namespace beaver::slb
