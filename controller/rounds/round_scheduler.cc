#include "controller/rounds/round_scheduler.h"

#include <algorithm>

#include "common/model/traffic_steps.h"

namespace beaver::controller {
namespace {

// One id at a time should be quick. With many in flight the lead costs nothing, so it can cover a
// scheduler's pause too.
constexpr Nanos kShortestLead = 2ms;
constexpr Nanos kShortestPipelinedLead = 20ms;
constexpr Nanos kShortestShippingLead = 10ms;
// One INIT covers a time between these two, or more if an SLB could not hold so many runs. Longer
// runs take fewer messages, but the clocks drift meanwhile, which may use up this share of tau_min.
constexpr Nanos kShortestRun = 10ms;
constexpr Nanos kLongestRunTime = 100ms;
constexpr int kDriftShare = 16;
constexpr int kRunsWithinLead = 16;
constexpr int kRunsInFlight = 4;
constexpr size_t kMostRounds = 64;
constexpr Nanos kIdRetry = 1ms;

bool RunsInWatch(const Member& backend) {
  return std::ranges::all_of(backend.recorders,
                             [](const auto& recorder) { return recorder.second.runs_in_watch; });
}

// A recorder that needs no arming needs no order, unless a watch would rather not have its states.
std::optional<v1::Order> OrderFor(const Member& backend, bool continuous,
                                  const Participants& participants, SnapshotId first) {
  v1::Order order;
  order.set_group(participants.params.group.value());
  order.set_sid(first.value());
  order.set_continuous(continuous);
  order.set_without_kernel(continuous);
  order.set_log_stride(participants.log_stride);
  for (const auto& [name, recorder] : backend.recorders) {
    if (!recorder.needs_arming) {
      order.set_without_kernel(false);
    } else {
      order.add_recorders(name);
    }
  }
  if (order.recorders().empty() && !order.without_kernel() && !participants.order_all)
    return std::nullopt;
  return order;
}

// Only a program with no save function has none, and a continuous order has the data inline.
bool NeedsFile(const Member& backend, const v1::RecorderResult& result, bool continuous) {
  const auto recorder = backend.recorders.find(result.name());
  if (recorder == backend.recorders.end()) return false;
  return recorder->second.always_has_file || !result.sha256().empty() ||
         (recorder->second.needs_arming && !continuous && !result.data().empty());
}

void SendOrder(SessionId to, v1::Order order, Outbox& out) {
  const auto instruction = std::make_shared<v1::Instruction>();
  *instruction->mutable_order() = std::move(order);
  out.instructions.emplace_back(to, instruction);
}

std::optional<size_t> PositionOf(const std::map<Incarnation, size_t>& positions,
                                 Incarnation member) {
  const auto found = positions.find(member);
  return found == positions.end() ? std::nullopt : std::optional(found->second);
}

}  // namespace

RoundScheduler::RoundScheduler(Request& request, std::shared_ptr<const Participants> participants,
                               Timekeeper& timekeeper, SnapshotId next_id, ControllerTime now,
                               Outbox& out)
    : request_(request),
      participants_(std::move(participants)),
      timekeeper_(timekeeper),
      first_id_(next_id),
      continuous_(request.watch &&
                  std::ranges::all_of(participants_->roster.backends, RunsInWatch)),
      next_issue_(now) {
  const Roster& roster = participants_->roster;
  for (size_t i = 0; i < roster.slbs.size(); ++i) slb_positions_[roster.slbs[i].incarnation] = i;
  for (size_t i = 0; i < roster.backends.size(); ++i) {
    backend_positions_[roster.backends[i].incarnation] = i;
    if (request.for_shipping) continue;
    if (auto order = OrderFor(roster.backends[i], continuous_, *participants_, next_id)) {
      SendOrder(ordered_.emplace_back(roster.backends[i].session), *std::move(order), out);
      arming_.insert(i);
    }
  }
}

void RoundScheduler::OnDatagram(const Datagram& datagram, const Timing& timing) {
  const auto slb = PositionOf(slb_positions_, datagram.member);
  const auto backend = PositionOf(backend_positions_, datagram.member);
  for (Round& round : rounds_) {
    if (const auto* fin = std::get_if<Fin>(&datagram.body)) {
      if (backend && datagram.ids.Contains(round.ids().last)) {
        round.OnFin(*backend, *fin, timing.arrival);
      }
    } else if (slb && datagram.ids == round.ids()) {
      if (const auto* ack = std::get_if<Ack>(&datagram.body)) {
        round.OnAck(*slb, *ack, timing);
      } else {
        round.OnReceipt(*slb, timing);
      }
    }
  }
}

void RoundScheduler::OnPreparing(Incarnation backend, SnapshotId id) {
  const auto position = PositionOf(backend_positions_, backend);
  if (position && id == first_id_ && arming_.contains(*position)) preparing_.insert(*position);
}

void RoundScheduler::OnArmed(Incarnation backend, const v1::Armed& armed) {
  const auto position = PositionOf(backend_positions_, backend);
  if (!position || SnapshotId(armed.sid()) != first_id_ || arming_.erase(*position) == 0) return;
  preparing_.erase(*position);
  if (armed.failures().empty()) return;
  const std::string& name = participants_->roster.backends[*position].name;
  Fail({v1::REASON_RECORD_FAILED, name,
        fmt::format("{} could not record {}: {}", name, Quoted(armed.failures(0).name()),
                    armed.failures(0).error())});
}

void RoundScheduler::OnState(Incarnation backend, Recorded state) {
  const auto position = PositionOf(backend_positions_, backend);
  if (!position || state.ids.last < first_id_) return;
  v1::RecorderResult& result = state.result;
  if (!state.file && result.error().empty() &&
      NeedsFile(participants_->roster.backends[*position], result, continuous_)) {
    result.set_error("its file did not arrive");
  }
  if (!StepsAreSound(result.traffic(), state.steps)) {
    result.set_error("its counts were garbled");
    state.steps.Clear();
  }
  // A recorder that has failed needs arming again, which the request's next scheduler does.
  if (continuous_ && !result.error().empty() &&
      participants_->roster.backends[*position].recorders.contains(result.name())) {
    Close();
  }
  const auto shared = std::make_shared<const Recorded>(std::move(state));
  for (Round& round : rounds_) {
    if (round.ids().first <= shared->ids.last && shared->ids.first <= round.ids().last) {
      round.OnState(*position, shared);
    }
  }
}

bool RoundScheduler::Wants(Incarnation backend, SnapshotId id, const std::string& recorder) {
  const auto position = PositionOf(backend_positions_, backend);
  return position && !rounds_.empty() && rounds_.front().ids() == IdRun{id, id} &&
         rounds_.front().Wants(*position, recorder);
}

void RoundScheduler::Interrupt(const Roster& successor) {
  std::set<SessionId> staying;
  for (const Member& slb : successor.slbs) staying.insert(slb.session);
  for (const Member& backend : successor.backends) staying.insert(backend.session);
  for (Round& round : rounds_) round.Interrupt(staying);
  Close();  // A snapshot that has no id yet simply starts again in the new generation.
}

// An SLB that leaves has switched for good. One that joins would stamp an earlier id, which matters
// until every backend has cut.
bool RoundScheduler::Outlasts(const std::vector<Member>& slbs) const {
  if (request_.watch || !closed_ || rounds_.size() != 1 || !rounds_.front().Switched())
    return false;
  return OnlyCollects() || std::ranges::all_of(slbs, [&](const Member& slb) {
           return std::ranges::count(participants_->roster.slbs, slb) != 0;
         });
}

bool RoundScheduler::LeavesRoomFor(SnapshotId id) const {
  if (!closed_) return !arming_.empty() && id < first_id_;
  return std::ranges::all_of(rounds_, &Round::Switched);
}

// Shipping issues each id as the ACKs of an earlier one come due, so one wake-up serves both.
Nanos RoundScheduler::Lead(ControllerTime now) const {
  if (!scheduled()) return 0ns;
  if (!request_.for_shipping) {
    const bool pipelined = request_.in_flight > 1 && !participants_->gives_way;
    return timekeeper_.Lead(pipelined ? kShortestPipelinedLead : kShortestLead, now);
  }
  const Nanos least = timekeeper_.Lead(kShortestShippingLead, now);
  return std::min<int64_t>((least + request_.period - 1ns) / request_.period, kRunsWithinLead) *
             request_.period -
         Round::kAckMargin;
}

void RoundScheduler::Fail(Rejection why) {
  if (!closed_) failure_ = std::move(why);
  Close();
}

void RoundScheduler::Poll(ControllerTime now, const IdSource& take, Outbox& out) {
  while (!rounds_.empty() && rounds_.front().Over(now)) {
    in_flight_ -= rounds_.front().ids().size();
    all_recorded_ = !continuous_ && rounds_.front().Complete();
    request_.on_verdicts(std::move(rounds_.front()).Finish(now));
    rounds_.pop_front();
  }
  if (now >= request_.end) Close();
  AllowForPreparing(now);
  if (!closed_) Issue(now, take, out);
  const auto newest = std::find_if(rounds_.rbegin(), rounds_.rend(), std::mem_fn(&Round::Switched));
  for (Round& round : rounds_) {
    if (round.Switched() && &round != &*newest) round.LeaveMarkToLaterRound();
    round.Poll(now, out);
  }
}

void RoundScheduler::AllowForPreparing(ControllerTime now) {
  if (preparing_counted_) {
    const Nanos time = now - *preparing_counted_;
    request_.prepared += time;
    request_.deadline += time;
    if (give_up_) *give_up_ += time;
  }
  preparing_counted_ = preparing_.empty() || closed_ ? std::nullopt : std::optional(now);
  if (!preparing_counted_ || request_.prepared < request_.collect_timeout) return;
  const std::string& name = participants_->roster.backends[*preparing_.begin()].name;
  Fail({v1::REASON_RECORD_FAILED, name,
        fmt::format("{} was still preparing after {}; see --collect-timeout", name,
                    FormatDuration(request_.collect_timeout))});
}

uint64_t RoundScheduler::RunSize(Nanos lead) const {
  if (!scheduled() || !continuous_ || request_.for_shipping || participants_->gives_way) return 1;
  const GenerationParams& params = participants_->params;
  const Nanos affordable =
      params.tau_min / kDriftShare * 1'000'000 / std::max(2 * params.drift_ppm, 1U);
  const Nanos length = std::clamp(affordable, kShortestRun, kLongestRunTime);
  const uint64_t by_time = std::max(length, lead / kRunsWithinLead) / request_.period;
  return std::min(
      std::max<uint64_t>(std::min({by_time, request_.in_flight / kRunsInFlight, kLongestRun}), 1),
      request_.remaining);
}

void RoundScheduler::Issue(ControllerTime now, const IdSource& take, Outbox& out) {
  const Nanos lead = Lead(now);
  const uint64_t count = RunSize(lead);
  next_issue_ = ControllerTime::max();  // When it is full, a verdict makes room.
  if (in_flight_ + count > request_.in_flight || rounds_.size() == kMostRounds) return;
  if (next_switch_ && now < *next_switch_ - lead) {
    next_issue_ = *next_switch_ - lead;
    return;
  }
  const bool clocks_ready = !scheduled() || timekeeper_.Prepare(now, out);
  if (!clocks_ready || !arming_.empty()) {
    return Wait(now, clocks_ready ? ControllerTime::max() : timekeeper_.NextProbe());
  }
  const std::optional<IdRun> ids = take(count);
  if (!ids) return Wait(now, now + kIdRetry);

  // A little late keeps the pace; any later would be too near, so the pace starts anew.
  const bool on_pace = next_switch_ && *next_switch_ >= now + lead / 2 - (scheduled() ? 0ns : 1ms);
  const ControllerTime first_switch = on_pace ? *next_switch_ : now + lead;
  next_switch_ = first_switch + request_.period * count;
  const ControllerTime deadline =
      request_.watch ? now + lead + Request::kDefaultTimeout : request_.deadline;
  rounds_.emplace_back(
      participants_,
      Round::Plan{*ids, first_switch, count > 1 ? request_.period : 0ns, deadline,
                  continuous_ ? Request::kDefaultTimeout : request_.collect_timeout},
      timekeeper_, now);
  in_flight_ += count;
  request_.remaining -= count;
  next_issue_ = next_due_ = *next_switch_ - lead;
  give_up_.reset();
  if (request_.remaining == 0 || !continuous_ || participants_->gives_way) Close();
}

void RoundScheduler::Wait(ControllerTime now, ControllerTime until) {
  if (!give_up_) give_up_ = request_.watch ? now + Request::kDefaultTimeout : request_.deadline;
  if (preparing_counted_) {
    next_issue_ = std::min(until, now + request_.collect_timeout - request_.prepared);
    return;
  }
  next_issue_ = std::min(until, *give_up_);
  if (now >= *give_up_) Fail(Holdup());
}

Rejection RoundScheduler::Holdup() const {
  if (const Member* slb = scheduled() ? timekeeper_.Silent() : nullptr) {
    return {v1::REASON_SLB_MISSING, slb->name, slb->name + " did not answer the clock probes"};
  }
  if (arming_.empty()) {
    return {v1::REASON_MEMBERSHIP_CHANGED, "", "the members did not confirm the next block of ids"};
  }
  const std::string& name = participants_->roster.backends[*arming_.begin()].name;
  return {v1::REASON_BACKEND_MISSING, name, name + " did not arm its recorders in time"};
}

ControllerTime RoundScheduler::NextPoll() const {
  ControllerTime next = closed_ ? ControllerTime::max() : std::min(next_issue_, request_.end);
  // Only the oldest round can end, so that verdicts come in order.
  for (const Round& round : rounds_) {
    next = std::min(next, &round == &rounds_.front() ? round.NextPoll() : round.NextSend());
  }
  return next;
}

void RoundScheduler::Disarm(Outbox& out) const {
  if (all_recorded_) return;
  for (const SessionId backend : ordered_) SendOrder(backend, {}, out);
}

}  // namespace beaver::controller
