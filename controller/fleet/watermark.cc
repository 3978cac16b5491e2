#include "controller/fleet/watermark.h"

#include <algorithm>

namespace beaver::controller {
namespace {

// For each shard. What is dropped can be asked for again.
constexpr size_t kMostDurableRuns = 256;

}  // namespace

void Watermark::Add(size_t shard, IdRun durable) {
  if (durable.last <= id_) return;
  if (latest(shard) <= id_) --behind_;
  news_ = true;
  auto& runs = runs_[shard];
  auto next = runs.upper_bound(durable.last.Next());
  while (next != runs.begin() && std::prev(next)->second.Next() >= durable.first) {
    const auto [first, last] = *std::prev(next);
    durable = {std::min(durable.first, first), std::max(durable.last, last)};
    next = runs.erase(std::prev(next));
  }
  runs.emplace(durable.first, durable.last);
  if (runs.size() > kMostDurableRuns) runs.erase(std::next(runs.begin(), kMostDurableRuns / 2));
}

SnapshotId Watermark::LowestUpTo(SnapshotId bound) const {
  SnapshotId lowest = bound;
  for (const auto& runs : runs_) {
    const auto above = runs.upper_bound(bound);
    lowest = std::min(lowest, above == runs.begin() ? SnapshotId() : std::prev(above)->second);
  }
  return lowest;
}

bool Watermark::Advance() {
  if (behind_ != 0 || !std::exchange(news_, false)) return false;
  SnapshotId candidate = kAnyId;
  while (candidate > id_) {
    const SnapshotId lower = LowestUpTo(candidate);
    if (lower == std::exchange(candidate, lower)) break;
  }
  if (candidate <= id_) return false;
  id_ = candidate;
  for (auto& runs : runs_) {
    while (runs.begin()->second < id_) runs.erase(runs.begin());
    if (runs.rbegin()->second == id_) ++behind_;
  }
  return true;
}

SnapshotId Watermark::NextQuestion() {
  if (question_ > id_) question_ = LowestUpTo(question_);
  if (question_ <= id_) question_ = LowestUpTo(kAnyId);
  return question_ > id_ ? question_ : kAnyId;
}

}  // namespace beaver::controller
