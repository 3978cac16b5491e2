#include "shipping/cut_index.h"

#include <algorithm>

namespace beaver::shipping {

void CutIndex::Add(const StoredCut& cut) {
  if (cut.ids.first > last_id() && cut.ids.first <= cut.ids.last) cuts_.push_back(cut);
}

void CutIndex::RemoveBefore(SnapshotId id) {
  while (!cuts_.empty() && cuts_.front().ids.last < id) cuts_.pop_front();
}

// A clock may have been set back, so the times need not be in order.
CutIndex::Cuts::const_reverse_iterator CutIndex::Search(SnapshotId highest, Nanos latest) const {
  const auto above = std::ranges::upper_bound(cuts_, highest, {},
                                              [](const StoredCut& cut) { return cut.ids.first; });
  return std::find_if(std::make_reverse_iterator(above), cuts_.crend(), [&](const StoredCut& cut) {
    return cut.shape == shape_ && cut.time <= latest;
  });
}

std::optional<StoredCut> CutIndex::Find(SnapshotId highest, Nanos latest) const {
  const auto found = Search(highest, latest);
  if (found == cuts_.rend()) return std::nullopt;
  StoredCut cut = *found;
  cut.ids.last = std::min(cut.ids.last, highest);
  return cut;
}

std::optional<IdRun> CutIndex::RunUpTo(SnapshotId highest) const {
  constexpr int kMostCuts = 64;
  auto cut = Search(highest, Nanos::max());
  if (cut == cuts_.rend()) return std::nullopt;
  IdRun run{cut->ids.first, std::min(cut->ids.last, highest)};
  for (int i = 1; i < kMostCuts; ++i) {
    ++cut;
    if (cut == cuts_.rend() || cut->shape != shape_ || cut->ids.last.Next() != run.first) break;
    run.first = cut->ids.first;
  }
  return run;
}

std::optional<StoredCut> CutIndex::FindByTime(Nanos time) const {
  const auto later =
      std::ranges::find_if(cuts_, [&](const StoredCut& cut) { return cut.time > time; });
  return later == cuts_.begin() ? std::nullopt : std::optional(*std::prev(later));
}

std::optional<StoredCut> CutIndex::FirstFrom(const Place& place) const {
  const auto found = std::ranges::lower_bound(cuts_, place, {}, &StoredCut::place);
  return found == cuts_.end() ? std::nullopt : std::optional(*found);
}

// FNV-1a. It is stored, so it must never change.
uint64_t ShapeOf(const std::vector<std::string>& shards, const std::string& layout) {
  uint64_t hash = 0xcbf29ce484222325;
  for (const char letter : fmt::format("{}\n{}", fmt::join(shards, " "), layout))
    hash = (hash ^ static_cast<uint8_t>(letter)) * 0x100000001b3;
  return hash;
}

}  // namespace beaver::shipping
