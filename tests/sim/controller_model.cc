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
    const int index = BackendIndex(entry.backend().name());
    view.backends[index] = entry.presence();
    if (entry.presence() == v1::PRESENCE_MEMBER) view.members.push_back(index);
  }
  return std::make_shared<View>(std::move(view));
}

void State(const RecorderNames& names, v1::RecorderNames& list) {
  list.mutable_names()->Add(names.begin(), names.end());
}

}  // namespace

Controller::Controller(World& world)
    : world_(world), clock_(world.NewClock()), audit_(world.scenario().rule_off) {
  for (int i = 0; i < world.scenario().backends; ++i) configured_.insert(i);
}

ControllerTime Controller::Now() const { return ControllerTime(clock_.Read(world_.now())); }

// The write takes a while, and may land even though the controller has crashed.
StatusOr<bool> Controller::Reserve(GroupId /*group*/, SnapshotId highest) {
  if (highest <= reserved_) return true;
  if (std::exchange(reserving_, true)) return false;
  world_.After(world_.UpTo(5ms), [this, highest] {
    reserving_ = false;
    reserved_ = std::max(reserved_, highest);
    PollAfter(0ns);
  });
  return false;
}

// It reserves its first ids before it serves, unless that fails.
void Controller::Start() {
  reserved_at_start_ = reserved_;
  if (world_.now() == 0ns || world_.Chance(0.5)) {
    reserved_ = SnapshotId(reserved_.value() + controller::IdAllocator::kBlock);
  }
  fleet_.emplace(static_cast<IdReservations&>(*this), Now());
  Configure();
  Watch();
}

void Controller::Watch() {
  const Scenario& scenario = world_.scenario();
  v1::WatchRequest watch;
  watch.set_rate_hz(scenario.rate);
  Submit(controller::Request::From(watch, Now()).value(), scenario.watched);
}

void Controller::TakeOneSnapshot() {
  WhenRunning([this] {
    Submit(controller::Request::From(v1::TakeSnapshotRequest(), Now()).value(), std::nullopt);
  });
}

void Controller::Submit(controller::Request request, std::optional<RecorderNames> named) {
  const Scenario& scenario = world_.scenario();
  Expectation expectation{named.value_or(scenario.recorders), request.watch,
                          scenario.allow_partial};
  if (request.watch && !named) expectation.recorders.erase(kCommand);
  request.recorders = scenario.stated ? std::move(named) : expectation.recorders;
  if (scenario.mistake == Mistake::kMissingRecorderSkipped) request.recorders.reset();
  request.mode = scenario.mode;
  request.allow_partial = scenario.allow_partial;
  request.on_verdicts = [this, expectation](const auto& verdicts) {
    OnVerdicts(*verdicts, expectation);
  };
  request.on_end = [this, watch = request.watch](const Status&) {
    if (watch) world_.After(10ms, [this] { WhenRunning([this] { Watch(); }); });
  };
  fleet_->FindGroup("", "g").value()->Submit(std::move(request)).IgnoreError();
  PollAfter(0ns);
}

void Controller::Configure() {
  const Scenario& scenario = world_.scenario();
  v1::Services services;
  services.set_clock_drift_ppm(100);
  v1::Group& group = *services.add_groups();
  group.set_name("g");
  group.add_services();  // Or no backend would be in a pool.
  group.set_tau_min_ns(scenario.tau_min.count());
  if (scenario.ships) {
    group.mutable_pairing()->set_cut_interval_ns(Nanos(2ms).count());
    group.mutable_site()->set_stage(v1::SITE_STAGE_PRIMARY);
  }
  group.set_removal_delay_ns(scenario.removal_delay.count());
  v1::HealthCheck& heartbeat = *group.add_health();
  heartbeat.set_kind(v1::CHECK_KIND_HEARTBEAT);
  heartbeat.set_interval_ns(World::kHeartbeat.count());
  heartbeat.set_rise(1);
  heartbeat.set_fall(4);
  const bool stated = scenario.stated && scenario.mistake != Mistake::kMissingRecorderSkipped;
  if (stated) State(scenario.recorders, *group.mutable_recorders());
  for (const int index : configured_) {
    v1::Backend& backend = *group.add_backends();
    backend.set_name(BackendName(index));
    backend.set_address(IpAddress::FromV4(0x0b000000 + index).ToString());
    backend.set_weight(1);
    if (stated && scenario.RecordersOf(index) != scenario.recorders) {
      State(scenario.RecordersOf(index), *backend.mutable_recorders());
    }
  }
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
    if (!stream->open_at_controller) return;
    if (update.has_heartbeat()) {
      if (!fleet_->OnHeartbeat(stream->session, update.heartbeat(), Now())) return;
    } else if (world_.scenario().mistake == Mistake::kAnswerTakenForAnyOrder) {
      UpdateAsForAnyOrder(stream->session, update);
    } else {
      fleet_->OnUpdate(stream->session, update).IgnoreError();
    }
    PollAfter(50us);
  });
}

// As if answers did not name their order, and nothing noticed a missing file.
void Controller::UpdateAsForAnyOrder(controller::SessionId session, v1::MemberUpdate update) {
  if (update.armed().sid() != 0) update.mutable_armed()->set_sid(last_ordered_.value());
  if (!update.has_state()) return fleet_->OnUpdate(session, update).IgnoreError();
  fleet_->OnState(sessions_.at(session).first->incarnation(), update.state(),
                  std::make_shared<controller::StateFile>());
}

// A connection of its own, which a stalled stream does not hold up.
void Controller::Upload(Incarnation backend, const v1::RecordedState& state,
                        const std::string& bytes) {
  WhenRunning([this, backend, state, bytes] {
    const bool wanted = fleet_->WantsState(backend, state);
    PollAfter(0ns);
    if (!wanted) return;
    world_.After(world_.UpTo(2ms), [this, backend, state, bytes] {
      WhenRunning([this, backend, state, bytes] {
        fleet_->OnState(backend, state,
                        std::make_shared<controller::StateFile>(controller::StateFile{bytes}));
        PollAfter(0ns);
      });
    });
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
  Instruct(decisions);
  PollAfter(std::clamp<Nanos>(decisions.next_poll - Now(), 1us, 1s) + world_.UpTo(20us));
}

void Controller::Instruct(const controller::Fleet::Decisions& decisions) {
  std::map<const v1::Instruction*, std::shared_ptr<const View>> views;
  for (const auto& [session, instruction] : decisions.instructions) {
    if (!sessions_.contains(session)) continue;  // An order's cancellation, for one that has left.
    const auto peer = sessions_.at(session);
    const auto carry = [&](const auto& message) {
      world_.CarryOnStream(peer.second->last_down,
                           [peer, message] { peer.first->Receive(peer.second, message); });
    };
    if (instruction->has_order()) {
      last_ordered_ = std::max(last_ordered_, SnapshotId(instruction->order().sid()));
      carry(instruction->order());
      continue;
    }
    const auto [view, is_new] = views.try_emplace(instruction.get());
    if (is_new) view->second = ToView(instruction->assignment());
    carry(view->second);
  }
}

// Of a long run, the latest few.
void Controller::AuditShipped(const Datagram& accepted) {
  constexpr uint64_t kMostIds = 8;
  const SnapshotId recent(accepted.ids.last.value() - std::min(accepted.ids.size(), kMostIds) + 1);
  for (SnapshotId id = std::max(recent, last_shipped_.Next()); id <= accepted.ids.last;
       id = id.Next()) {
    std::map<int, VectorClock> states;
    for (int i = 0; i < world_.scenario().backends; ++i) {
      const bool counts =
          configured_.contains(i) || world_.backend(i).served_in() == accepted.generation;
      if (const VectorClock* state = counts ? world_.backend(i).LogAt(id) : nullptr)
        states[i] = *state;
    }
    audit_.AddShipped(last_shipped_ = id, states, world_.now());
  }
}

void Controller::Send(const Endpoint& to, Datagram datagram) {
  if (std::holds_alternative<Accepted>(datagram.body)) AuditShipped(datagram);
  departures_[datagram.ticket = ++last_ticket_] = {Now()};
  if (departures_.size() > kDeparturesKept) departures_.erase(departures_.begin());
  world_.Carry(datagram, [&node = world_.node(to.port)](const Datagram& delivered) {
    node.Receive(delivered);
  });
  if (world_.scenario().mistake != Mistake::kEarlyMark ||
      !std::holds_alternative<Init>(datagram.body)) {
    return;
  }
  const controller::RoundScheduler* scheduler = fleet_->FindGroup("", "g").value()->scheduler();
  if (scheduler == nullptr) return;
  const controller::Member& backend = scheduler->participants().roster.backends.front();
  world_.node(backend.control.port)
      .Receive({datagram.group, datagram.generation, backend.incarnation, datagram.ids, Mark{}});
}

// What a controller with the scenario's mistake would have gathered.
controller::Evidence Controller::WithMistake(controller::Evidence evidence) {
  if (world_.scenario().mistake == Mistake::kRemovedBackendOmitted) {
    std::erase_if(evidence.backends, [&](const controller::BackendEvidence& backend) {
      return !configured_.contains(BackendIndex(backend.member->name));
    });
    return evidence;
  }
  for (controller::SlbEvidence& slb : evidence.slbs) {
    if (!slb.ack || !slb.ack->body.passing) continue;
    slb.departure = answered_departures_[{evidence.ids.first, slb.member->incarnation}];
    slb.ack->body.times = {slb.ack->body.passing->published,
                           slb.ack->body.passing->published};  // Or the clock rule would catch it.
  }
  return evidence;
}

void Controller::OnVerdicts(const controller::JudgedRun& verdicts, Expectation expectation) {
  const Scenario& scenario = world_.scenario();
  for (int i = 0; i < scenario.backends; ++i) {
    if (configured_.contains(i) ||
        world_.backend(i).served_in() == verdicts.evidence().participants->params.generation) {
      expectation.backends[i] = scenario.RecordersOf(i);
    }
  }
  const bool misjudges = scenario.mistake == Mistake::kTimingFromRetry ||
                         scenario.mistake == Mistake::kRemovedBackendOmitted;
  if (misjudges && !verdicts.evidence().slbs.empty()) {
    audit_.Add(controller::JudgedRun(WithMistake(verdicts.evidence())), expectation, world_.now());
  } else {
    audit_.Add(verdicts, expectation, world_.now());
  }
}

}  // namespace beaver::sim
