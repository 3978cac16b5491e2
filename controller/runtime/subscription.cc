#include "controller/runtime/subscription.h"

#include "common/model/names.h"
#include "common/model/watch_summary.h"

namespace beaver::controller {

void Subscription::Push(const std::shared_ptr<const JudgedRun>& verdicts) {
  const absl::MutexLock lock(&mutex_);
  Count(*verdicts);
  if (with_examples_) NoteExamples(verdicts);
  if (!with_state_) return;
  queue_.push_back(verdicts);
  queued_ids_ += verdicts->ids().size();
  while (queue_.size() > kMostQueuedRuns || queued_ids_ > kMostQueuedIds) DropOldest();
}

void Subscription::Count(const JudgedRun& verdicts) {
  const std::optional<SnapshotId> rejected = counts_.Add(verdicts);
  summary_.set_issued(summary_.issued() + verdicts.ids().size());
  summary_.set_distinct_states(summary_.distinct_states() + verdicts.CountDistinctStates());
  summary_.set_accepted(counts_.accepted);
  for (size_t reason = 1; reason < counts_.by_reason.size(); ++reason) {
    if (counts_.by_reason[reason] == 0) continue;
    (*summary_.mutable_rejected())[EnumName(static_cast<v1::Reason>(reason))] =
        counts_.by_reason[reason];
  }
  if (rejected) summary_.set_last_rejection(verdicts.RejectionOf(*rejected)->detail);
  if (verdicts.timestamps() != v1::TIMESTAMPS_UNSPECIFIED) {
    summary_.set_timestamps(verdicts.timestamps());
  }
  const Participants& participants = *verdicts.evidence().participants;
  summary_.set_tau_min_ns(participants.params.tau_min.count());
  summary_.set_switch_mode(participants.mode);
}

void Subscription::NoteExamples(const std::shared_ptr<const JudgedRun>& verdicts) {
  std::array<std::optional<SnapshotId>, 2> latest;
  for (SnapshotId id = verdicts->ids().first; id <= verdicts->ids().last; id = id.Next()) {
    latest[verdicts->Accepts(id) ? 1 : 0] = id;
  }
  for (const bool accepted : {false, true}) {
    if (const auto id = latest[accepted ? 1 : 0]) examples_[accepted] = {verdicts, *id};
  }
}

std::vector<v1::Snapshot> Subscription::TakeExamples() {
  absl::ReleasableMutexLock lock(&mutex_);
  const auto examples = std::exchange(examples_, {});
  lock.Release();
  std::vector<v1::Snapshot> rounds;
  for (const auto& [accepted, example] : examples) {
    v1::Snapshot round = example.first->Describe(example.second).snapshot;
    rounds.push_back(accepted ? std::move(round) : WithoutState(std::move(round)));
  }
  return rounds;
}

void Subscription::DropOldest() {
  const JudgedRun& oldest = *queue_.front();
  for (SnapshotId id = oldest.ids().first; id <= oldest.ids().last; id = id.Next()) {
    if (!oldest.Accepts(id)) continue;
    if (!missed_) missed_.emplace().set_first_sid(id.value());
    missed_->set_last_sid(id.value());
    missed_->set_count(missed_->count() + 1);
    summary_.set_missed(summary_.missed() + 1);
  }
  queued_ids_ -= oldest.ids().size();
  queue_.pop_front();
}

void Subscription::End(const Status& status) {
  const absl::MutexLock lock(&mutex_);
  end_ = end_.value_or(status);
  end_time_ = end_time_.value_or(SteadyClock::now());
}

Subscription::Delivery Subscription::Next(Nanos limit) {
  const absl::MutexLock lock(&mutex_);
  mutex_.AwaitWithTimeout(absl::Condition(this, &Subscription::HasDelivery),
                          absl::FromChrono(limit));
  Delivery delivery{std::exchange(missed_, std::nullopt)};
  if (queue_.empty()) {
    delivery.end = end_;
  } else {
    delivery.verdicts = std::move(queue_.front());
    queue_.pop_front();
    queued_ids_ -= delivery.verdicts->ids().size();
  }
  return delivery;
}

v1::WatchSummary Subscription::Summary() const {
  const absl::MutexLock lock(&mutex_);
  v1::WatchSummary summary = summary_;
  const Nanos elapsed = std::max<Nanos>(end_time_.value_or(SteadyClock::now()) - start_, 1ns);
  FinishSummary(counts_.windows, elapsed, summary);
  return summary;
}

}  // namespace beaver::controller
