#include "slb/tables/pool_hashing.h"

#include <algorithm>
#include <map>

#include "slb/packet/flow_hash.h"

namespace beaver::slb {
namespace {

std::vector<MaglevBackend> ServingOnly(std::vector<MaglevBackend> backends) {
  std::erase_if(backends, [](const MaglevBackend& backend) { return backend.weight == 0; });
  return backends;
}

std::vector<MaglevBackend> AsItWas(std::vector<MaglevBackend> backends,
                                   const v1::EarlierPool& pool) {
  std::map<std::string, uint32_t> weights(pool.weights().begin(), pool.weights().end());
  for (MaglevBackend& backend : backends) {
    backend.percent = 100;
    if (const auto old = weights.extract(backend.name)) backend.weight = old.mapped();
  }
  for (const auto& [name, weight] : weights) backends.push_back({name, weight, TargetIndex::kGone});
  return ServingOnly(std::move(backends));
}

}  // namespace

std::shared_ptr<const MaglevTable> SharedMaglevTables::Get(
    const std::vector<MaglevBackend>& serving) {
  std::weak_ptr<const MaglevTable>& known = tables_[serving];
  std::shared_ptr<const MaglevTable> table = known.lock();
  if (table) return table;
  uint32_t most = 0;
  for (const MaglevBackend& backend : serving) most = std::max(most, backend.percent);
  std::vector<MaglevBackend> rest = serving;
  std::erase_if(rest, [&](const MaglevBackend& backend) { return backend.percent < most; });
  if (rest.size() == serving.size()) {
    known = table = std::make_shared<const MaglevTable>(serving);
    return table;
  }
  std::vector<MaglevBackend> relative = serving;
  for (MaglevBackend& backend : relative) backend.percent = backend.percent * 100 / most;
  known = table =
      std::make_shared<const MaglevTable>(MaglevTable(serving), MaglevTable(rest), relative);
  return table;
}

void SharedMaglevTables::ForgetUnused() {
  std::erase_if(tables_, [](const auto& entry) { return entry.second.expired(); });
}

void PoolHashing::Update(const std::vector<MaglevBackend>& backends, const EarlierPools& earlier,
                         SharedMaglevTables& tables) {
  std::vector<MaglevBackend> serving = ServingOnly(backends);
  if (table_ && serving == serving_) return;
  for (const v1::EarlierPool& pool : earlier) {
    if (auto then = AsItWas(backends, pool); NoteSeen(then)) MoveTo(std::move(then), tables);
  }
  NoteSeen(serving);
  MoveTo(std::move(serving), tables);
}

// Returns whether it is new.
bool PoolHashing::NoteSeen(const std::vector<MaglevBackend>& serving) {
  constexpr size_t kRemembered = 64;
  uint64_t digest = 0;
  for (const MaglevBackend& backend : serving) digest += HashName(backend.name, backend.weight);
  const bool is_new = std::erase(seen_, digest) == 0;
  seen_.push_back(digest);
  if (seen_.size() > kRemembered) seen_.pop_front();
  return is_new;
}

void PoolHashing::MoveTo(std::vector<MaglevBackend> serving, SharedMaglevTables& tables) {
  auto table = tables.Get(serving);
  if (!serving_.empty() || history_) {
    auto history =
        history_ ? std::make_shared<SlotHistory>(*history_) : std::make_shared<SlotHistory>();
    history->Record(*table_, *table);
    history_ = std::move(history);
  }
  table_ = std::move(table);
  serving_ = std::move(serving);
}

}  // namespace beaver::slb
