#include "proto/names.h"
#include "tests/sim/world.h"

namespace beaver::sim {
namespace {

constexpr size_t kDeparturesKept = 16384;

std::shared_ptr<const View> ToView(const v1::Assignment& assignment) {
  if (assignment.groups().empty()) return nullptr;
  const v1::GroupPlan& plan = assignment.groups(0);
  View view{Generation(plan.generation()), SnapshotId(plan.reserved())};
  for (const std::string& address : plan.slb_addresses()) {
    view.slbs.insert(IpAddress::Parse(address)->v4() & 0xffff);
  }
  for (const v1::BackendPlan& entry : plan.backends()) {
    const int index = std::stoi(entry.backend().name().substr(1));
    view.backends[index] = entry.presence();
    if (entry.presence() == v1::PRESENCE_MEMBER) view.members.push_back(index);
  }
  return std::make_shared<View>(std::move(view));
}

// The ids of the run at which some backend's state changes.
std::set<SnapshotId> StateChanges(const controller::Evidence& evidence) {
  std::set<SnapshotId> changes = {evidence.ids.first};
  for (const controller::BackendEvidence& backend : evidence.backends) {
    for (const auto& state : backend.states.at("kernel")) {
      changes.insert({state->ids.first, state->ids.last.Next()});
    }
  }
  return changes;
}

}  // namespace

Controller::Controller(World& world) : world_(world), clock_(world.NewClock()) {
  for (int i = 0; i < world.scenario().backends; ++i) configured_.insert(i);
}

ControllerTime Controller::Now() const { return ControllerTime(clock_.Read(world_.now())); }

Status Controller::Reserve(GroupId /*group*/, SnapshotId highest) {
  reserved_ = highest;
  return OkStatus();
}

void Controller::Start() {
  fleet_.emplace(static_cast<Ledger&>(*this), Now());
  Configure();
  v1::WatchRequest watch;
  watch.set_rate_hz(world_.scenario().rate);
  Submit(controller::Request::From(watch, Now()).value());
}

void Controller::TakeOneSnapshot() {
  WhenRunning(
      [this] { Submit(controller::Request::From(v1::TakeSnapshotRequest(), Now()).value()); });
}

void Controller::Submit(controller::Request request) {
  request.mode = world_.scenario().mode;
  request.allow_partial = world_.scenario().allow_partial;
  request.on_verdicts = [this](const auto& verdicts) { Audit(*verdicts); };
  request.on_end = [](const Status&) {};
  fleet_->FindGroup("", "g").value()->Submit(std::move(request)).IgnoreError();
  PollAfter(0ns);
}

void Controller::Configure() {
  v1::Services services;
  services.set_clock_drift_ppm(100);
  v1::Group& group = *services.add_groups();
  group.set_name("g");
  group.set_tau_min_ns(world_.scenario().tau_min.count());
  for (const int index : configured_) group.add_backends()->set_name(BackendName(index));
  fleet_->Configure(services).IgnoreError();
  Poll();
}

// The last backend comes and goes.
void Controller::Reconfigure() {
  WhenRunning([this] {
    const int last = world_.scenario().backends - 1;
    if (configured_.erase(last) == 0) configured_.insert(last);
    Configure();
  });
}

void Controller::Crash(Nanos downtime) {
  if (!fleet_) return;
  fleet_.reset();
  departures_.clear();
  for (const auto& [session, peer] : std::exchange(sessions_, {})) {
    peer.second->open_at_controller = false;
    world_.After(world_.UpTo(5ms), [peer = peer] { peer.first->OnStreamClosed(peer.second); });
  }
  paused_until_ = {};
  world_.After(downtime, [this] { Start(); });
}

void Controller::Pause(Nanos time) { paused_until_ = std::max(paused_until_, world_.now() + time); }

void Controller::WhenRunning(std::function<void()> action) {
  if (world_.now() < paused_until_) {
    world_.After(paused_until_ - world_.now(),
                 [this, action = std::move(action)] { WhenRunning(action); });
  } else if (fleet_) {
    action();
  }
}

void Controller::Join(Node& node, const std::shared_ptr<Stream>& stream, const v1::Hello& hello) {
  if (world_.now() < paused_until_) {
    return world_.After(paused_until_ - world_.now(),
                        [this, &node, stream, hello] { Join(node, stream, hello); });
  }
  stream->session = last_session_ = last_session_.Next();
  stream->open_at_controller =
      fleet_ && stream->open_at_member && fleet_->Join(stream->session, hello).ok();
  if (!stream->open_at_controller) return node.OnStreamClosed(stream);
  sessions_[stream->session] = {&node, stream};
  PollAfter(50us);
}

void Controller::Update(const std::shared_ptr<Stream>& stream, const v1::MemberUpdate& update) {
  WhenRunning([this, stream, update] {
    if (stream->open_at_controller) fleet_->OnUpdate(stream->session, update).IgnoreError();
    PollAfter(50us);
  });
}

void Controller::Leave(const std::shared_ptr<Stream>& stream) {
  WhenRunning([this, stream] {
    if (!std::exchange(stream->open_at_controller, false)) return;
    fleet_->Leave(stream->session);
    sessions_.erase(stream->session);
    PollAfter(50us);
  });
}

// Now and then the stamp is missing, and the time of reading stands in.
void Controller::Receive(const Datagram& datagram) {
  WhenRunning([this, datagram, stamp = Now()] {
    controller::Timing timing{{world_.Chance(0.05) ? Now() : stamp}};
    if (const auto found = departures_.find(datagram.ticket); found != departures_.end()) {
      timing.departure = found->second;
    }
    if (world_.scenario().mistake == Mistake::kTimingFromRetry && timing.departure) {
      answered_departures_.emplace(std::pair(datagram.ids.first, datagram.member),
                                   *timing.departure);
    }
    fleet_->OnDatagram(datagram, timing);
    PollAfter(world_.UpTo(5us));
  });
}

void Controller::PollAfter(Nanos delay) {
  const Nanos time = world_.now() + delay;
  if (time >= next_poll_) return;
  next_poll_ = time;
  world_.After(delay, [this, time] {
    if (time != next_poll_) return;
    next_poll_ = Nanos::max();
    WhenRunning([this] { Poll(); });
  });
}

void Controller::Poll() {
  const controller::Fleet::Decisions decisions = fleet_->Poll(Now());
  for (const auto& [to, datagram] : decisions.datagrams) Send(to, datagram);
  std::map<const v1::Instruction*, std::shared_ptr<const View>> views;
  for (const auto& [session, instruction] : decisions.instructions) {
    const auto [view, is_new] = views.try_emplace(instruction.get());
    if (is_new) view->second = ToView(instruction->assignment());
    const auto peer = sessions_.at(session);
    world_.CarryOnStream(peer.second->last_down, [peer, shared = view->second] {
      peer.first->Receive(peer.second, shared);
    });
  }
  PollAfter(std::clamp<Nanos>(decisions.next_poll - Now(), 1us, 1s) + world_.UpTo(20us));
}

void Controller::Send(const Endpoint& to, Datagram datagram) {
  departures_[datagram.ticket = ++last_ticket_] = {Now()};
  if (departures_.size() > kDeparturesKept) departures_.erase(departures_.begin());
  world_.Carry(datagram, [&node = world_.node(to.port)](const Datagram& delivered) {
    node.Receive(delivered);
  });
  if (world_.scenario().mistake != Mistake::kEarlyMark ||
      !std::holds_alternative<Init>(datagram.body)) {
    return;
  }
  const controller::Series* series = fleet_->FindGroup("", "g").value()->series();
  if (series == nullptr) return;
  const controller::Member& backend = series->cast().roster.backends.front();
  world_.node(backend.control.port)
      .Receive({datagram.group, datagram.generation, backend.incarnation, datagram.ids, Mark{}});
}

bool Controller::Passes(const controller::Verdicts& verdicts,
                        const std::vector<controller::Rejection>& failures, SnapshotId id) const {
  const v1::Reason off = world_.scenario().rule_off;
  if (off == v1::REASON_UNSPECIFIED || verdicts.evidence().backends.empty()) {
    return verdicts.Accepts(id);
  }
  const auto window = verdicts.WindowOf(id);
  return (off == v1::REASON_WINDOW_EXCEEDED || !window ||
          !WindowExceeded(verdicts.evidence(), *window)) &&
         std::ranges::all_of(
             failures, [&](const controller::Rejection& failure) { return failure.reason == off; });
}

void Controller::Audit(const controller::Verdicts& given) {
  std::optional<controller::Verdicts> retimed;
  if (world_.scenario().mistake == Mistake::kTimingFromRetry && !given.evidence().slbs.empty()) {
    controller::Evidence evidence = given.evidence();
    for (controller::SlbEvidence& slb : evidence.slbs) {
      if (!slb.ack || !slb.ack->body.passing) continue;
      slb.departure = answered_departures_[{evidence.ids.first, slb.member->incarnation}];
      slb.ack->body.times = {
          slb.ack->body.passing->published,
          slb.ack->body.passing->published};  // Or the clock rule would catch it.
    }
    retimed.emplace(std::move(evidence));
  }
  const controller::Verdicts& verdicts = retimed ? *retimed : given;
  const auto violation = [&](const std::string& what) {
    if (!what.empty() && report_.violations++ == 0) {
      report_.first_violation = fmt::format("at {}: {}", FormatDuration(world_.now()), what);
    }
  };
  if (std::exchange(last_judged_, verdicts.ids().last) >= verdicts.ids().first) {
    violation("an id was used twice");
  }

  const std::vector<controller::Rejection> failures = JudgeRun(verdicts.evidence());
  const std::set<SnapshotId> changes = StateChanges(verdicts.evidence());
  std::map<v1::Reason, uint64_t> reasons;
  bool examined = false;
  for (SnapshotId id = verdicts.ids().first; id <= verdicts.ids().last; id = id.Next()) {
    examined = examined && !changes.contains(id);
    if (!Passes(verdicts, failures, id)) {
      ++reasons[verdicts.ReasonOf(id).value()];
      continue;
    }
    ++report_.accepted;
    if (std::exchange(examined, true)) continue;
    ++report_.distinct;
    violation(
        Examine(verdicts.Describe(id).snapshot, configured_, world_.scenario().allow_partial));
  }
  for (const auto& [reason, count] : reasons) report_.rejected[EnumName(reason)] += count;
}

}  // namespace beaver::sim
