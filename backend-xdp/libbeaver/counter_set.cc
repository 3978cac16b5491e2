#include "backend-xdp/libbeaver/counter_set.h"

#include <algorithm>

namespace beaver::lib {
namespace {

using Kind = wire::CounterRecord::Kind;

int64_t WrappingSum(int64_t a, int64_t b) {
  return static_cast<int64_t>(static_cast<uint64_t>(a) + b);
}

template <typename Map>
auto FindOrAdd(Map& map, std::string_view key, const typename Map::mapped_type& initial) {
  const auto found = map.lower_bound(key);
  const bool is_new = found == map.end() || found->first != key;
  return std::pair(is_new ? map.emplace_hint(found, key, initial) : found, is_new);
}

}  // namespace

bool IsName(std::string_view text) {
  constexpr std::string_view kAllowed =
      "._-0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
  return !text.empty() && text.size() <= 63 &&
         text.find_first_not_of(kAllowed) == std::string_view::npos &&
         text.find_first_of(kAllowed.substr(0, 3)) != 0;
}

CounterSet::CounterSet(beaver_recorder* owner)
    : owner_(owner), sent_(NewMap("", Kind::kSent)), received_(NewMap("", Kind::kReceived)) {}

beaver_counter* CounterSet::OpenCounter(std::string_view name) {
  const std::lock_guard lock(mutex_);
  const auto found = std::ranges::find(counters_, name, &beaver_counter::name);
  if (found != counters_.end()) return &*found;
  if (!IsName(name) || counters_.size() == kMaxCounters) return nullptr;
  beaver_counter& counter = counters_.emplace_back();
  counter.owner = owner_;
  counter.index = counters_.size() - 1;
  counter.name = name;
  return &counter;
}

beaver_map* CounterSet::OpenMap(std::string_view name) {
  if (!IsName(name)) return nullptr;
  const std::lock_guard lock(mutex_);
  const auto found = std::ranges::find(maps_, name, &beaver_map::name);
  if (found != maps_.end()) return &*found;
  return maps_.size() == kMaxMaps ? nullptr : NewMap(name, Kind::kEntry);
}

beaver_map* CounterSet::NewMap(std::string_view name, Kind kind) {
  beaver_map& map = maps_.emplace_back();
  map.owner = owner_;
  map.index = maps_.size() - 1;
  map.name = name;
  map.kind = kind;
  return &map;
}

void CounterSet::Add(beaver_counter& counter, int64_t amount) {
  counter.live.fetch_add(amount, std::memory_order_relaxed);
  current_->added[counter.index].fetch_add(amount, std::memory_order_relaxed);
}

int64_t CounterSet::Put(beaver_map& map, std::string_view key, Update update, int64_t amount) {
  const std::lock_guard lock(map.mutex);
  const auto [live, is_new] = FindOrAdd(map.live, key, 0);
  live->second = update == Update::kSet ? amount : WrappingSum(live->second, amount);
  FindOrAdd(current_->entries[map.index], key, {.existed = !is_new}).first->second.value =
      live->second;
  return live->second;
}

void CounterSet::Erase(beaver_map& map, std::string_view key) {
  const std::lock_guard lock(map.mutex);
  const auto live = map.live.find(key);
  if (live == map.live.end()) return;
  map.live.erase(live);
  auto& entries = current_->entries[map.index];
  const auto change = FindOrAdd(entries, key, {.existed = true}).first;
  change->second.value.reset();
  // Or keys that come and go would pile up for as long as no snapshot is taken.
  if (!change->second.existed) entries.erase(change);
}

std::unique_ptr<CounterSet::Changes> CounterSet::Swap() {
  const std::lock_guard lock(mutex_);
  return std::exchange(current_, spare_ ? std::move(spare_) : std::make_unique<Changes>());
}

std::string CounterSet::Fold(std::unique_ptr<Changes> changes) {
  std::vector<beaver_counter*> counters;
  std::vector<beaver_map*> maps;
  std::unique_lock lock(mutex_);
  for (beaver_counter& counter : counters_) counters.push_back(&counter);
  for (beaver_map& map : maps_) maps.push_back(&map);
  lock.unlock();

  std::string records;
  for (beaver_counter* counter : counters) {
    counter->saved = WrappingSum(counter->saved, changes->added[counter->index].exchange(0));
    wire::AppendRecord(records, {Kind::kCounter, counter->name, {}, counter->saved});
  }
  for (beaver_map* map : maps) {
    for (const auto& [key, change] : std::exchange(changes->entries[map->index], {})) {
      if (change.value) {
        map->saved[key] = *change.value;
      } else {
        map->saved.erase(key);
      }
    }
    for (const auto& [key, value] : map->saved) {
      wire::AppendRecord(records, {map->kind, map->name, key, value});
    }
  }
  lock.lock();
  spare_ = std::move(changes);
  return records;
}

// All is read first, so that nothing changes if a record does not fit.
bool CounterSet::Replace(std::string_view records) {
  std::map<const beaver_counter*, int64_t> counts;
  std::map<const beaver_map*, beaver_map::Values> entries;
  while (!records.empty()) {
    const std::optional<wire::CounterValue> one = wire::TakeRecord(records);
    if (!one) return false;
    if (one->kind == Kind::kCounter) {
      counts[OpenCounter(one->name)] = one->value;
    } else {
      const beaver_map* by_peer = one->kind == Kind::kSent ? sent_ : received_;
      entries[one->kind == Kind::kEntry ? OpenMap(one->name) : by_peer].emplace(one->key,
                                                                                one->value);
    }
  }
  if (counts.contains(nullptr) || entries.contains(nullptr)) return false;

  const std::lock_guard lock(mutex_);
  current_ = std::make_unique<Changes>();
  for (beaver_counter& counter : counters_) counter.live = counter.saved = counts[&counter];
  for (beaver_map& map : maps_) {
    const std::lock_guard map_lock(map.mutex);
    map.live = map.saved = std::move(entries[&map]);
  }
  return true;
}

}  // namespace beaver::lib
