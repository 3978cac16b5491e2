#include "controller/runtime/fleet_driver.h"

#include "controller/runtime/fleet_metrics.h"

namespace beaver::controller {
namespace {

Moment ToMoment(const Timestamp& stamp) { return {ControllerTime(stamp.time), stamp.source}; }

}  // namespace

FleetDriver::FleetDriver(EventLoop& loop, Fleet& fleet, UdpSocket socket, Findings findings)
    : loop_(loop),
      fleet_(fleet),
      socket_(std::move(socket)),
      timer_(loop, [this] { Poll(); }),
      findings_(std::move(findings)) {
  loop.Watch(socket_.fd(), [this] { Poll(); });
  PollSoon();
}

StatusOr<SessionId> FleetDriver::Join(const v1::Hello& hello, Outlet outlet) {
  RETURN_IF_ERROR(frozen_);
  last_session_ = last_session_.Next();
  const Status status = fleet_.Join(last_session_, hello);
  PollSoon();
  RETURN_IF_ERROR(status);
  outlets_[last_session_] = std::move(outlet);
  incarnations_[last_session_] = Incarnation(hello.incarnation());
  socket_.keys().Set(Incarnation(hello.incarnation()), hello.datagram_key());
  return last_session_;
}

Status FleetDriver::OnUpdate(SessionId session, const v1::MemberUpdate& update) {
  if (update.has_trace()) OnTraceAnswer(session, update.trace());
  if (update.has_heartbeat()
          ? fleet_.OnHeartbeat(session, update.heartbeat(), ControllerClock::now())
          : !update.has_report()) {
    PollSoon();
  }
  return fleet_.OnUpdate(session, update);
}

void FleetDriver::Leave(SessionId session) {
  outlets_.erase(session);
  if (fleet_.Leave(session)) socket_.keys().Set(incarnations_[session], "");
  incarnations_.erase(session);
  PollSoon();
}

StatusOr<std::string> FleetDriver::Submit(const std::string& vip, const std::string& group,
                                          Request request) {
  RETURN_IF_ERROR(frozen_);
  ASSIGN_OR_RETURN(Group * target, fleet_.FindGroup(vip, group));
  request.on_verdicts =
      [&counts = counts_[target->config().name()],
       pass_on = std::move(request.on_verdicts)](const std::shared_ptr<const JudgedRun>& verdicts) {
        counts.Add(*verdicts);
        pass_on(verdicts);
      };
  RETURN_IF_ERROR(target->Submit(std::move(request)));
  PollSoon();
  return target->config().name();
}

StatusOr<std::string> FleetDriver::Subscribe(const v1::WatchRequest& request,
                                             const std::shared_ptr<Subscription>& subscription) {
  RETURN_IF_ERROR(frozen_);
  ASSIGN_OR_RETURN(const Group* target, fleet_.FindGroup(request.vip(), request.group()));
  const std::string name = target->config().name();
  if (!request.follow()) {
    ASSIGN_OR_RETURN(Request watch, Request::From(request, ControllerClock::now()));
    watch.on_verdicts = [this, name](const std::shared_ptr<const JudgedRun>& verdicts) {
      const auto [first, last] = subscriptions_.equal_range(name);
      for (auto entry = first; entry != last; ++entry) entry->second->Push(verdicts);
    };
    watch.on_end = [this, name, subscription](const Status& status) {
      watchers_.erase(name);
      // Its totals are final, even if another watch starts before its thread has finished.
      std::erase_if(subscriptions_,
                    [&](const auto& entry) { return entry.second == subscription; });
      subscription->End(status);
    };
    RETURN_IF_ERROR(Submit("", name, std::move(watch)).status());
    watchers_[name] = subscription;
  }
  subscriptions_.emplace(name, subscription);
  return name;
}

void FleetDriver::Unsubscribe(const std::string& group,
                              const std::shared_ptr<Subscription>& subscription) {
  std::erase_if(subscriptions_, [&](const auto& entry) { return entry.second == subscription; });
  const auto watcher = watchers_.find(group);
  if (watcher == watchers_.end() || watcher->second != subscription) return;
  if (const StatusOr<Group*> target = fleet_.FindGroup("", group); target.ok()) {
    (*target)->StopWatch();
  }
  PollSoon();
}

std::vector<std::string> FleetDriver::Trace(const v1::TraceRequest& flow,
                                            const std::shared_ptr<TraceSink>& on_answer) {
  std::erase_if(traces_, [](const auto& entry) { return entry.second.expired(); });
  traces_[++last_trace_] = on_answer;
  const auto instruction = std::make_shared<v1::Instruction>();
  instruction->mutable_trace()->set_id(last_trace_);
  *instruction->mutable_trace()->mutable_flow() = flow;
  std::vector<std::string> names;
  for (const auto& [name, session] : fleet_.slbs()) {
    names.push_back(name);
    outlets_.at(session)(instruction);
  }
  return names;
}

void FleetDriver::OnTraceAnswer(SessionId session, v1::TraceAnswer answer) {
  const auto waiting = traces_.find(answer.id());
  const auto sink = waiting == traces_.end() ? nullptr : waiting->second.lock();
  for (const auto& [name, slb] : fleet_.slbs()) {
    if (!sink || slb != session) continue;
    answer.mutable_trace()->set_slb(name);
    (*sink)(answer.trace());
  }
}

void FleetDriver::Collect(Metrics& metrics) {
  metrics.AddGauge({"controller_leader", "Whether this controller leads, as a single one does."},
                   {}, frozen_.ok() ? 1 : 0);
  v1::FleetStatus status = frozen_.ok() ? fleet_.Describe() : v1::FleetStatus();
  socket_.drops().AddTo(*status.mutable_counters(), true);
  AddFleetMetrics(status, counts_, metrics);
}

v1::FleetStatus FleetDriver::Describe() {
  Poll();
  v1::FleetStatus status = fleet_.Describe();
  socket_.drops().AddTo(*status.mutable_counters());
  status.mutable_findings()->MergeFrom(findings_);
  return status;
}

// Answers that are waiting come first, or a busy controller would resend what needs no resending,
// and become busier still.
void FleetDriver::Poll() {
  constexpr int kMostAnswers = 4096;
  socket_.ReceiveSome(
      [this](const Datagram& datagram, const UdpSocket::Received& envelope) {
        const std::optional<Timestamp> departure = socket_.Departure(datagram.ticket);
        return fleet_.OnDatagram(datagram,
                                 {ToMoment(envelope.arrival),
                                  departure ? std::optional(ToMoment(*departure)) : std::nullopt});
      },
      kMostAnswers);
  if (!frozen_.ok() || (mandate_ && !mandate_())) return;
  const Fleet::Decisions decisions = fleet_.Poll(ControllerClock::now());
  for (const auto& [to, datagram] : decisions.datagrams) socket_.Send(datagram, to);
  for (const auto& [session, instruction] : decisions.instructions) {
    if (const auto outlet = outlets_.find(session); outlet != outlets_.end()) {
      outlet->second(instruction);
    }
  }
  timer_.After(std::min<Nanos>(decisions.next_poll - ControllerClock::now(), 1h));
}

// After the updates that are already queued, so that a burst of them makes one generation.
void FleetDriver::PollSoon() {
  if (std::exchange(poll_posted_, true)) return;
  loop_.Post([this] {
    poll_posted_ = false;
    Poll();
  });
}

void FleetDriver::Freeze(const Status& why) {
  frozen_ = why;
  fleet_.FailRequests(why);
  for (const auto& [group, subscription] : subscriptions_) subscription->End(why);
}

void FleetDriver::StepDown(const Status& why) {
  Freeze(why);
  for (const auto& [session, outlet] : std::exchange(outlets_, {})) outlet(nullptr);
}

}  // namespace beaver::controller
