#include "shipping/applier.h"

#include <spdlog/spdlog.h>

#include "shipping/packing.h"

namespace beaver::shipping {
namespace {

constexpr Nanos kBetweenChecks = 100ms;
constexpr Nanos kBetweenHousekeeping = 1s;
constexpr Nanos kShortestApplyRetry = 10ms;
constexpr Nanos kLongestApplyRetry = 2s;
constexpr Nanos kBaseRetry = 1min;
constexpr Nanos kLagWindow = 1s;

Status Stopped() { return Error(StatusCode::kCancelled, "it was stopped"); }

}  // namespace

Applier::Applier(LogStore& store, const Retention& retention, Path scratch, TargetMaker make_target,
                 std::function<void()> on_change)
    : store_(store),
      retention_(retention),
      scratch_(std::move(scratch)),
      make_target_(std::move(make_target)),
      on_change_(std::move(on_change)),
      thread_([this](const std::stop_token& stop) { Run(stop); }) {}

void Applier::SetWatermark(SnapshotId id) {
  const absl::MutexLock lock(&mutex_);
  if (!goal_.final) goal_.id = std::max(goal_.id, id);
}

void Applier::SetFinal(SnapshotId id) {
  const absl::MutexLock lock(&mutex_);
  if (std::exchange(goal_, {id, true}) != goal_) promoted_ = {};
}

std::optional<StoredCut> Applier::applied() const {
  const absl::MutexLock lock(&mutex_);
  return applied_;
}

SnapshotId Applier::promoted() const {
  const absl::MutexLock lock(&mutex_);
  return promoted_;
}

void Applier::Describe(v1::ShardReport& report) {
  const absl::MutexLock lock(&mutex_);
  report.set_promoted_id(promoted_.value());
  report.set_apply_problem(problem_);
  if (!problem_.empty() || report.problem().empty())
    report.set_problem(problem_.empty() ? base_problem_ : problem_);
  std::vector<Nanos> lags;
  for (const auto& [time, lag] : lags_) {
    if (SteadyClock::now() - time < kLagWindow) lags.push_back(lag);
  }
  std::ranges::sort(lags);
  if (!lags.empty()) report.set_lag_ns(lags[lags.size() / 2].count());
}

void Applier::SetProblem(const std::string& problem) {
  absl::ReleasableMutexLock lock(&mutex_);
  if (!problem.empty()) {
    applied_.reset();
    promoted_ = {};
  }
  if (std::exchange(problem_, problem) == problem) return;
  lock.Release();
  if (!problem.empty()) spdlog::warn("cannot apply the log: {}", problem);
  on_change_();
}

void Applier::Run(const std::stop_token& stop) {
  const std::stop_callback wake(stop, [this] {
    const absl::MutexLock lock(&mutex_);
    stopping_ = true;
  });
  target_ = make_target_(stop);
  Goal goal;
  for (Nanos pause{}; !stop.stop_requested();) {
    {
      // After a failure, a new watermark is no reason to hurry, but a promotion is.
      const auto has_news = [&]() ABSL_NO_THREAD_SAFETY_ANALYSIS {
        return stopping_ || (goal_ != goal && (pause == 0ns || goal_.final));
      };
      const absl::MutexLock lock(&mutex_);
      const Nanos idle = next_housekeeping_ == SteadyClock::time_point() ? 0ns : kBetweenChecks;
      mutex_.AwaitWithTimeout(absl::Condition(&has_news),
                              absl::FromChrono(pause == 0ns ? idle : pause));
      goal = goal_;
    }
    if (stop.stop_requested()) break;
    const auto start = SteadyClock::now();
    const Status status = Step(goal, stop);
    if (stop.stop_requested()) break;
    SetProblem(Message(status));
    // Only a try that costs something is put off for long.
    const Nanos longest =
        std::clamp<Nanos>(20 * (SteadyClock::now() - start), kBetweenChecks, kLongestApplyRetry);
    pause = status.ok() ? 0ns : std::clamp(2 * pause, kShortestApplyRetry, longest);
    if (status.ok()) continue;
    attached_ = false;
    reached_ = {};
  }
  base_taker_ = {};
  target_.reset();
}

Status Applier::Step(const Goal& goal, const std::stop_token& stop) {
  const bool housekeeping = SteadyClock::now() >= next_housekeeping_;
  if (housekeeping || !attached_) RETURN_IF_ERROR(CheckLayout());
  if (housekeeping) next_housekeeping_ = SteadyClock::now() + kBetweenHousekeeping;
  if (goal == reached_) return attached_ ? target_->Check() : OkStatus();
  if (reached_.final) attached_ = false;  // It has been promoted at another cut.
  const std::optional<StoredCut> cut = store_.Find(goal.id);
  if (!cut || cut->ids.last != goal.id)
    return Failure("it has lost its cut for id {}, so only a later or an earlier one can serve",
                   goal.id.value());
  RETURN_IF_ERROR(Reach(*cut, goal.final, stop));
  reached_ = goal;
  if (log_->place() != cut->place) return OkStatus();
  if (goal.final) RETURN_IF_ERROR(target_->Promote());
  {
    const absl::MutexLock lock(&mutex_);
    applied_ = cut;
    if (goal.final && goal == goal_) promoted_ = goal.id;
    const auto now = SteadyClock::now();
    lags_.emplace_back(now, WallClockNow() - cut->time);
    while (now - lags_.front().first > kLagWindow) lags_.pop_front();
  }
  if (goal.final) on_change_();
  if (housekeeping && !goal.final) KeepHouse(*cut);
  return OkStatus();
}

// A service that is ahead got there under an earlier watermark, which a controller that has just
// started may not have found yet.
Status Applier::Reach(const StoredCut& cut, bool final, const std::stop_token& stop) {
  if (!attached_) {
    log_.reset();
    ASSIGN_OR_RETURN(const std::optional<Place> place, target_->Attach());
    if (place && store_.BaseFor(*place)) log_.emplace(store_, *place);
    attached_ = true;
  }
  const bool ahead = log_ && log_->place() > cut.place;
  if (ahead && !final) return OkStatus();
  if (ahead || !log_ || log_->place().copy != cut.place.copy)
    RETURN_IF_ERROR(LoadBase(cut.place, stop));
  return Replay(cut.place.offset, stop);
}

// The whole base is verified before the service gets any of it.
Status Applier::LoadBase(const Place& goal, const std::stop_token& stop) {
  const std::optional<Place> base = store_.BaseFor(goal);
  if (!base) return Failure("it has no full copy from before the cut");
  ASSIGN_OR_RETURN(UniqueFd file, OpenScratchFile(scratch_));
  const Status read = store_.ReadBase(*base, [&](std::string_view bytes) {
    return stop.stop_requested() ? Stopped() : WriteAll(file.get(), bytes, scratch_);
  });
  if (absl::IsDataLoss(read)) store_.DropBase(*base);
  RETURN_IF_ERROR(read);
  lseek(file.get(), 0, SEEK_SET);
  spdlog::info("loading a full copy into the service");
  RETURN_IF_ERROR(target_->Load(*base, std::move(file)));
  log_.emplace(store_, *base);
  return OkStatus();
}

Status Applier::Replay(uint64_t end, const std::stop_token& stop) {
  const Place start = log_->place();
  Status applied;
  while (log_->place().offset < end && applied.ok()) {
    if (stop.stop_requested()) return Stopped();
    const StatusOr<std::string_view> bytes = log_->Next(end);
    if (absl::IsDataLoss(bytes.status())) store_.DropLogAt(log_->place());
    RETURN_IF_ERROR(bytes.status());
    applied = target_->Apply(*bytes);
  }
  if (applied.ok()) applied = target_->Settle();
  if (absl::IsDataLoss(applied)) store_.DropLogAt(start);
  return applied;
}

Status Applier::CheckLayout() {
  ASSIGN_OR_RETURN(const std::string layout, target_->Layout());
  const v1::LogStoreState known = store_.state();
  ASSIGN_OR_RETURN(const uint64_t items,
                   known.origin().empty() ? target_->CountItems() : known.own_items());
  if (layout == known.layout() && items == known.own_items()) return OkStatus();
  if (layout != known.layout()) {
    attached_ = false;
    reached_ = {};
  }
  return store_.EditState([&](v1::LogStoreState& state) {
    state.set_layout(layout);
    state.set_own_items(items);
  });
}

void Applier::KeepHouse(const StoredCut& applied) {
  if (base_result_.valid() && base_result_.wait_for(0s) != std::future_status::ready) return;
  Status taken = base_result_.valid() ? base_result_.get() : OkStatus();
  store_.Trim(applied, retention_);
  if (taken.ok() && SteadyClock::now() < next_base_) return;
  if (taken.ok() && store_.WantsBase(applied, retention_)) {
    const StatusOr<LogTarget::CopyFinisher> finish = target_->BeginCopy();
    taken = finish.status();
    if (finish.ok()) {
      std::packaged_task<Status(std::stop_token)> task(
          std::bind_front(&Applier::StoreBase, this, applied.place, *finish));
      base_result_ = task.get_future();
      base_taker_ = std::jthread(std::move(task));
    }
  }
  if (!taken.ok()) next_base_ = SteadyClock::now() + kBaseRetry;
  const absl::MutexLock lock(&mutex_);
  base_problem_ =
      taken.ok() ? "" : "its stored log grows, as it cannot take a new base: " + Message(taken);
}

Status Applier::StoreBase(const Place& place, const LogTarget::CopyFinisher& finish,
                          const std::stop_token& stop) {
  ASSIGN_OR_RETURN(const UniqueFd file, finish(stop));
  ASSIGN_OR_RETURN(const auto base, store_.BeginBase(place));
  lseek(file.get(), 0, SEEK_SET);
  RETURN_IF_ERROR(ReadChunks(file.get(), "the copy", [&](std::string_view part) {
    return stop.stop_requested() ? Stopped() : base->Add(Pack(std::string(part)));
  }));
  return store_.AddBase(*base);
}

}  // namespace beaver::shipping
