// Datagrams that a limiter or a server could send with its own key, and bytes that nobody has
// sealed, into a view that is running.

#include <deque>

#include "ratelimit/limiter_set.h"
#include "ratelimit/server.h"
#include "tests/fuzz/targets.h"

namespace beaver::fuzz {
namespace {

namespace gossip = v1::gossip;
using ratelimit::Time;

// Two limiters and two servers. Node i has the incarnation i + 1.
class GossipFleet {
 public:
  static constexpr size_t kNodes = 4;

  GossipFleet() {
    std::array<gossip::Card, kNodes> cards;
    for (size_t i = 0; i < kNodes; ++i) {
      cards[i].set_incarnation(i + 1);
      cards[i].set_name(fmt::format("n{}", i));
      cards[i].set_kind(i < 2 ? gossip::Card::KIND_SLB : gossip::Card::KIND_CONTROLLER);
      cards[i].set_endpoint("127.0.0.1:1");
      cards[i].set_public_key(keyrings_.emplace_back(Incarnation(i + 1)).public_key());
    }
    std::vector<v1::Limit> limits(2);
    for (v1::Limit& limit : limits) {
      limit.set_kind(v1::LIMIT_KIND_PACKETS);
      limit.set_amount(1000);
    }
    limits.back().set_per_client(true);
    for (size_t i = 0; i < 2; ++i) {
      ratelimit::Server& server = servers_.emplace_back(Incarnation(i + 3), "", keyrings_[i + 2]);
      for (const gossip::Card& card : cards) server.Introduce(card, "", now_);
      ratelimit::LimiterSet& limiter = limiters_.emplace_back(Incarnation(i + 1), keyrings_[i], 1);
      limiter.SetServer(0, cards[i + 2], now_);
      limiter.SetTeams(
          {{{"web/in", limits, 2, i},
            std::make_shared<ratelimit::Meters>(ratelimit::MeterMemory::Allocate(1, 1))}},
          now_);
    }
    for (int step = 0; step < 10; ++step) Step();
    Require(limiters_.front().Status(now_).at("web/in").view_size() == 2);
  }

  void Send(size_t from, size_t to, const std::string& bytes) {
    gossip::Datagram datagram;
    Deliver(to, datagram.ParseFromString(bytes)
                    ? keyrings_[from].Seal(Incarnation(to + 1), datagram)
                    : bytes);
  }

  // No datagram can make a limiter lend more than it has.
  void Step() {
    now_ += 100ms;
    for (ratelimit::Server& server : servers_) server.Poll(now_);
    for (ratelimit::LimiterSet& limiter : limiters_) {
      limiter.Poll(now_);
      const gossip::SavedLoans loans = limiter.Loans(now_);
      for (const gossip::SavedLoans::Loan& loan : loans.loans())
        Require(loan.parts() <= ratelimit::kSlice);
    }
    for (size_t turn = 0; turn < 6 * kNodes; ++turn) {
      const size_t node = turn % kNodes;
      for (const auto& [to, bytes] :
           node < 2 ? limiters_[node].TakeOutput() : servers_[node - 2].TakeOutput()) {
        if (to.value() > kNodes) continue;
        Deliver(to.value() - 1, bytes);
        Record(node + kNodes * (to.value() - 1), bytes);
      }
    }
  }

  // All that has been sent, as inputs.
  const std::vector<std::string>& records() const { return records_; }

 private:
  void Record(size_t route, const std::string& sealed) {
    using ratelimit::Keyring;
    const std::string bytes =
        sealed.substr(Keyring::kHeaderSize, sealed.size() - Keyring::kOverhead);
    records_.push_back(std::string{static_cast<char>(route), static_cast<char>(bytes.size())} +
                       bytes);
  }

  void Deliver(size_t to, const std::string& bytes) {
    if (to < 2) return limiters_[to].OnDatagram(bytes, now_);
    servers_[to - 2].OnDatagram(bytes, now_);
  }

  Time now_{1h};
  std::deque<ratelimit::Keyring> keyrings_;
  std::deque<ratelimit::LimiterSet> limiters_;
  std::deque<ratelimit::Server> servers_;
  std::vector<std::string> records_;
};

// Each record is a byte for the sender and the recipient, a byte for the size, and the datagram.
void RunGossip(Input input) {
  GossipFleet fleet;
  for (int records = 0; input.size() >= 2 && records < 8; ++records) {
    const Input bytes = input.subspan(2, std::min<size_t>(input[1], input.size() - 2));
    fleet.Send(input[0] % GossipFleet::kNodes, input[0] / GossipFleet::kNodes % GossipFleet::kNodes,
               {bytes.begin(), bytes.end()});
    fleet.Step();
    input = input.subspan(2 + bytes.size());
  }
}

std::vector<std::string> GossipSeeds() { return GossipFleet().records(); }

}  // namespace

const Target kGossip{RunGossip, GossipSeeds};

}  // namespace beaver::fuzz
