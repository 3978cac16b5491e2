// Plays the members' parts by hand against the controller's state machine.

#include "controller/fleet.h"

#include "proto/names.h"
#include "proto/services_file.h"
#include "tests/support/matchers.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

using controller::Fleet;
using controller::SessionId;

constexpr const char* kFleetServices = R"(groups:
  - name: web
    tau_min: 100us
    services: [{vip: 203.0.113.10, protocol: tcp, port: 80}]
    backends: [{name: web0, address: 198.18.1.10}, {name: web1, address: 198.18.1.11}]
  - name: db
    tau_min: 100us
    services: [{vip: 203.0.113.20, protocol: tcp, port: 80}]
    backends: [{name: db0, address: 198.18.1.20}]
)";

struct MemoryLedger : controller::Ledger {
  StatusOr<Entry> OpenGroup(const std::string& name) override {
    const GroupId id(name == "web" ? 1 : 2);
    return Entry{id, reserved[id]};
  }
  Status Reserve(GroupId group, SnapshotId highest) override {
    if (full) return Failure("disk full");
    reserved[group] = highest;
    return OkStatus();
  }

  std::map<GroupId, SnapshotId> reserved;
  bool full = false;
};

class FleetTest : public testing::Test {
 protected:
  struct Actor {
    SessionId session;
    std::shared_ptr<const v1::Assignment> assignment;
    std::map<GroupId, Datagram> last_received;
    uint64_t sid = 0;
    bool confirms = true;
    v1::Order order;
  };

  FleetTest() {
    Restart();
    for (const char* name : {"slb0", "slb1", "web0", "web1", "db0"}) Must(Join(name));
    Advance(Fleet::kStartupGrace);
  }

  void Restart() {
    fleet_.emplace(ledger_, now_);
    actors_.clear();
    Must(fleet_->Configure(services_));
  }

  Status Join(const std::string& name, uint64_t sid = 0) {
    last_session_ = last_session_.Next();
    v1::Hello hello;
    hello.set_role(name.starts_with("slb") ? v1::ROLE_SLB : v1::ROLE_BACKEND);
    hello.set_name(name);
    hello.set_incarnation(last_session_.value());
    hello.set_control_endpoint("198.18.2.9:1");
    hello.set_data_address(std::string("198.18.0.") + name.back());
    (*hello.mutable_recorders())["kernel"] = v1::RECORDER_KIND_KERNEL;
    if (with_redis_) (*hello.mutable_recorders())["redis"] = v1::RECORDER_KIND_COMMAND;
    RETURN_IF_ERROR(fleet_->Join(last_session_, hello));
    actors_[name] = {.session = last_session_, .sid = sid};
    Advance(0ns);
    return OkStatus();
  }

  void Leave(const std::string& name) {
    fleet_->Leave(actors_.extract(name).mapped().session);
    Advance(0ns);
  }

  void Confirm(const Actor& actor) {
    v1::MemberUpdate update;
    v1::Confirmation& confirmation = *update.mutable_confirmation();
    for (const v1::GroupPlan& plan : actor.assignment->groups()) {
      auto& group = *confirmation.add_groups();
      group.set_id(plan.id());
      group.set_generation(plan.generation());
      group.set_reserved(plan.reserved());
      group.set_sid(std::max(actor.sid, plan.generation()));
    }
    Must(fleet_->OnUpdate(actor.session, update));
  }

  // Returns what was sent, as "INIT slb0 INIT slb1 ".
  std::string Advance(Nanos time) {
    now_ += time;
    std::string sent;
    for (bool again = true; again;) {
      const Fleet::Decisions decisions = fleet_->Poll(now_);
      again = !decisions.instructions.empty();
      for (auto& [name, actor] : actors_) {
        for (const auto& [to, datagram] : decisions.datagrams) {
          if (datagram.member.value() != actor.session.value()) continue;
          actor.last_received.insert_or_assign(datagram.group, datagram);
          sent += std::array{"INIT ", "", "MARK ", "", "", "PROBE "}[datagram.body.index()] + name +
                  " ";
        }
        for (const auto& [session, instruction] : decisions.instructions) {
          if (session != actor.session) continue;
          if (instruction->has_order()) {
            actor.order = instruction->order();
            sent += (actor.order.recorders().empty() ? "CANCEL " : "ARM ") + name + " ";
            continue;
          }
          actor.assignment = {instruction, &instruction->assignment()};
          if (actor.confirms) Confirm(actor);
        }
      }
    }
    return sent;
  }

  std::string Request(bool allow_partial = false, const std::string& group = "web") {
    v1::TakeSnapshotRequest request;
    request.set_group(group);
    request.set_allow_partial(allow_partial);
    if (recorders_) request.mutable_recorders()->add_names(*recorders_);
    result_.reset();
    request.set_switch_mode(mode_);
    controller::Request round = Must(controller::Request::From(request, now_));
    round.on_verdicts = [this](const auto& verdicts) {
      result_ = verdicts->Describe(verdicts->ids().first);
    };
    round.on_end = [this](const Status& status) {
      if (!status.ok()) result_ = status;
    };
    Must(Must(fleet_->FindGroup("", group))->Submit(std::move(round)));
    return Advance(0ns);
  }

  // From `name`, about the round whose INIT slb0 got last.
  Datagram Answer(const std::string& name, const Datagram::Body& body) {
    Datagram datagram = actors_.at("slb0").last_received.at(GroupId(name == "db0" ? 2 : group_));
    datagram.member = Incarnation(actors_.at(name).session.value());
    datagram.body = body;
    return datagram;
  }

  static Ack AckAfter(Nanos held) {
    return {{SlbTime(1s), SlbTime(1s + held)}, Ack::Passing{{SlbTime(1s)}, SlbTime(1s)}};
  }
  static Ack PromptAck() { return AckAfter(0ns); }

  std::string SendAck(const std::string& name, const Ack& ack = PromptAck()) {
    EXPECT_EQ(fleet_->OnDatagram(Answer(name, ack), {{now_}}), std::nullopt);
    return Advance(0ns);
  }

  void SendState(const std::string& name, const std::string& error = "",
                 const std::string& recorder = "kernel") {
    const Datagram about = Answer(name, Fin{});
    v1::MemberUpdate update;
    v1::RecordedState& state = *update.mutable_state();
    state.set_group(about.group.value());
    state.set_first(about.ids.first.value());
    state.set_last(about.ids.last.value());
    state.mutable_result()->set_name(recorder);
    state.mutable_result()->set_error(error);
    Must(fleet_->OnUpdate(actors_.at(name).session, update));
    Advance(0ns);
  }

  void SendFin(const std::string& name, const Fin& fin = {}) {
    EXPECT_EQ(fleet_->OnDatagram(Answer(name, fin), {{now_}}), std::nullopt);
    Advance(0ns);
  }

  // Every member answers, where it has not yet.
  std::string Finish() {
    for (const auto& [name, actor] : actors_) {
      if (name.starts_with("slb")) SendAck(name);
      if (!name.starts_with("web")) continue;
      SendFin(name);
      SendState(name);
    }
    return Verdict();
  }

  std::string Verdict() const {
    if (!result_) return "pending";
    if (!result_->ok()) return Message(result_->status());
    const v1::Snapshot& snapshot = Snapshot();
    return snapshot.verdict() == v1::VERDICT_ACCEPTED
               ? "accepted"
               : EnumName(snapshot.reason()) + " " + snapshot.host();
  }

  const v1::Snapshot& Snapshot() const { return result_.value().value().snapshot; }

  v1::Presence PresenceAtSlb(int backend) const {
    return actors_.at("slb0").assignment->groups(0).backends(backend).presence();
  }

  v1::Services services_ = Must(ParseServices("s.yaml", kFleetServices));
  MemoryLedger ledger_;
  ControllerTime now_{1h};
  std::optional<Fleet> fleet_;
  SessionId last_session_;
  std::map<std::string, Actor> actors_;
  uint32_t group_ = 1;
  v1::SwitchMode mode_ = v1::SWITCH_MODE_IMMEDIATE;
  bool with_redis_ = false;
  std::optional<std::string> recorders_;
  std::optional<StatusOr<controller::Outcome>> result_;
};

TEST_F(FleetTest, MarksOnlyAfterEveryAckAndOnlyThoseWithNoFin) {
  EXPECT_EQ(Request(), "INIT slb0 INIT slb1 ");
  EXPECT_EQ(SendAck("slb0"), "");
  EXPECT_EQ(SendAck("slb0"), "");
  SendFin("web1");
  EXPECT_EQ(SendAck("slb1"), "MARK web0 ");
  EXPECT_EQ(Advance(5ms), "MARK web0 ");
  EXPECT_EQ(Verdict(), "pending");
  EXPECT_EQ(Finish(), "accepted");
}

TEST_F(FleetTest, CountsDriftAgainstTheWindow) {
  for (const auto& [delay, verdict] :
       {std::pair(99'989ns, "accepted"), {99'990ns, "window_exceeded slb1"}}) {
    Request();
    SendAck("slb0");
    Advance(delay);
    EXPECT_EQ(Finish(), verdict);
    EXPECT_EQ(Snapshot().window_ns(), delay.count() + 10);
  }
}

TEST_F(FleetTest, TimesFromTheFirstInitNotTheRetry) {
  Request();
  EXPECT_EQ(Advance(5ms), "INIT slb0 INIT slb1 ");
  for (const char* slb : {"slb0", "slb1"})
    fleet_->OnDatagram(Answer(slb, PromptAck()), {{now_}, controller::Moment{now_}});
  EXPECT_THAT(Finish(), HasSubstr("window_exceeded"));
  EXPECT_THAT(Snapshot().detail(), HasSubstr("within 5 ms, which is not below tau_min (100 us)"));
}

TEST_F(FleetTest, NeedsNoWindowOrTauMinForOneSlb) {
  services_.mutable_groups(0)->clear_tau_min_ns();
  Must(fleet_->Configure(services_));
  Request();
  EXPECT_THAT(Verdict(), HasSubstr("has 2 SLBs, so it needs a tau_min"));
  Leave("slb1");
  Request();
  Advance(1s);
  EXPECT_EQ(Finish(), "accepted");
}

TEST_F(FleetTest, RejectsForASilentSlbAndNeverMarks) {
  Request();
  SendAck("slb0");
  for (int i = 0; i < 50; ++i) EXPECT_THAT(Advance(100ms), Not(HasSubstr("MARK")));
  EXPECT_EQ(Verdict(), "slb_missing slb1");
}

TEST_F(FleetTest, SchedulesNothingForAnSlbWhoseClockItCannotSample) {
  mode_ = v1::SWITCH_MODE_SCHEDULED;
  EXPECT_EQ(Request(), "PROBE slb0 PROBE slb1 ");
  for (int i = 0; i < 3; ++i) {
    fleet_->OnDatagram(Answer("slb0", Receipt{}), {{now_}, controller::Moment{now_}});
    fleet_->OnDatagram(Answer("slb1", Receipt{}),
                       {{now_}});  // An answer to some other controller's probe.
  }
  for (int i = 0; i < 49; ++i) EXPECT_THAT(Advance(100ms), AnyOf("", "PROBE slb1 "));
  Advance(100ms);
  EXPECT_EQ(Verdict(), "slb_missing slb1");
}

TEST_F(FleetTest, RejectsAnAckThatCannotBeTrue) {
  const std::vector<std::pair<Ack, std::string>> cases = {
      {Ack{}, "slb_missing slb1"},
      {AckAfter(51us), "clock_suspect slb1"},
      {AckAfter(-1ns), "clock_suspect slb1"},
      {AckAfter(50us + 10ns), "accepted"}};  // Drift explains it.
  for (const auto& [ack, verdict] : cases) {
    Request();
    Advance(50us);
    SendAck("slb1", ack);
    EXPECT_EQ(Finish(), verdict);
  }
}

TEST_F(FleetTest, NeedsAFinAndAWholeStateFromEveryBackend) {
  const auto start = [&] {
    Request();
    for (const char* slb : {"slb0", "slb1"}) SendAck(slb);
    SendFin("web0");
    SendState("web0");
  };
  start();
  SendState("web1");
  Advance(5s);
  EXPECT_EQ(Verdict(), "backend_missing web1");
  start();
  SendFin("web1");
  Advance(10min);
  EXPECT_EQ(Verdict(), "record_failed web1");
  start();
  SendState("web1", "the map is full");
  EXPECT_EQ(Finish(), "record_failed web1");
  EXPECT_THAT(Snapshot().detail(), HasSubstr("the map is full"));
}

TEST_F(FleetTest, RejectsABypassUnlessItSurelyCameFirst) {
  for (const auto& [age, verdict] : {std::pair<Nanos, std::string>(1001us, "accepted"),
                                     {1000us + 100ns, "bypass web1"},
                                     {0ns, "bypass web1"}}) {
    Request();
    for (const char* slb : {"slb0", "slb1"}) SendAck(slb);
    Advance(1ms);
    SendFin("web1", {Bypass{BEAVER_BYPASS_UNSTAMPED, age, Ip("198.19.0.2")}});
    EXPECT_EQ(Finish(), verdict);
  }
  EXPECT_THAT(Snapshot().detail(), HasSubstr("web1 saw an unstamped packet from 198.19.0.2"));
}

TEST_F(FleetTest, EndsARoundWhenTheMembershipChanges) {
  Request();
  Must(Join("slb2"));
  EXPECT_EQ(Verdict(), "membership_changed ");
  Request();
  Leave("slb2");
  EXPECT_EQ(Verdict(), "slb_missing slb2");
  Request();
  SendAck("slb1");
  Leave("slb1");
  EXPECT_EQ(Verdict(), "membership_changed slb1");
  Request();
  services_.mutable_groups(0)->mutable_backends(0)->set_weight(2);
  Must(fleet_->Configure(services_));
  Advance(0ns);
  EXPECT_EQ(Verdict(), "membership_changed ");
  Request();
  Leave("web1");
  EXPECT_EQ(Verdict(), "backend_missing web1");
}

TEST_F(FleetTest, LeavesOutAnAbsentBackendOnlyIfAsked) {
  Leave("web1");
  EXPECT_EQ(PresenceAtSlb(1), v1::PRESENCE_ABSENT);
  EXPECT_EQ(Request(), "");
  EXPECT_EQ(Verdict(), "backend_missing web1");
  Request(true);
  EXPECT_EQ(Finish(), "accepted");
  EXPECT_THAT(Snapshot().left_out(), ElementsAre("web1"));
}

TEST_F(FleetTest, StartsNoRoundUntilAllHaveConfirmed) {
  actors_.at("web0").confirms = false;
  Leave("slb1");
  EXPECT_EQ(Request(), "");
  Advance(5s);
  EXPECT_EQ(Verdict(), "membership_changed web0");
  Request();
  Confirm(actors_.at("web0"));
  EXPECT_EQ(Advance(0ns), "INIT slb0 ");
}

TEST_F(FleetTest, DropsAnswersThatAreNotForThisRound) {
  Request();
  const Datagram good = Answer("slb1", PromptAck());
  const auto drop_of = [&](auto change) {
    Datagram datagram = good;
    change(datagram);
    const auto drop = fleet_->OnDatagram(datagram, {{now_}});
    return drop ? Name(*drop) : "";
  };
  EXPECT_EQ(drop_of([](Datagram& d) { d.member = Incarnation(999); }),
            "datagram_wrong_incarnation");
  EXPECT_EQ(drop_of([](Datagram& d) { d.generation = Generation(1); }),
            "datagram_wrong_generation");
  EXPECT_EQ(drop_of([](Datagram& d) { d.group = GroupId(9); }), "datagram_unknown_group");
  EXPECT_EQ(drop_of([](Datagram& d) { d.body = Init{}; }), "datagram_unexpected_type");
  EXPECT_EQ(drop_of([](Datagram& d) { d.ids = {SnapshotId(1), SnapshotId(1)}; }), "");
  SendAck("web0");
  EXPECT_EQ(SendAck("slb0"), "");  // No MARK: slb1 still owes its ACK.
}

TEST_F(FleetTest, RunsGroupsIndependently) {
  Request();
  Leave("db0");
  Must(Join("db0"));
  EXPECT_EQ(Request(false, "db"), "INIT slb0 INIT slb1 ");
  group_ = 2;
  for (const char* slb : {"slb0", "slb1"}) SendAck(slb);
  SendFin("db0");
  SendState("db0");
  EXPECT_EQ(Verdict(), "accepted");
  EXPECT_EQ(Snapshot().group(), "db");
  group_ = 1;
  EXPECT_EQ(Finish(), "accepted");
  EXPECT_EQ(Snapshot().group(), "web");
}

TEST_F(FleetTest, NeverRepeatsAnIdAfterACrashOrARestoredStore) {
  Request();
  Finish();
  uint64_t highest = Snapshot().sid();
  for (const bool store_lost : {false, true}) {
    if (store_lost) ledger_.reserved.clear();
    Restart();
    for (const char* name : {"slb0", "web0", "web1"}) Must(Join(name, store_lost ? highest : 0));
    Request();
    EXPECT_EQ(Finish(), "accepted");
    EXPECT_GT(Snapshot().sid(), highest);
    highest = Snapshot().sid();
    EXPECT_GE(ledger_.reserved[GroupId(1)].value(), highest);
  }
}

TEST_F(FleetTest, KeepsPoolsWhileBackendsFindARestartedController) {
  Restart();
  Must(Join("slb0"));
  Must(Join("web0"));
  EXPECT_EQ(PresenceAtSlb(0), v1::PRESENCE_MEMBER);
  EXPECT_EQ(PresenceAtSlb(1), v1::PRESENCE_UNKNOWN);
  Advance(Fleet::kStartupGrace);
  EXPECT_EQ(PresenceAtSlb(1), v1::PRESENCE_ABSENT);
}

TEST_F(FleetTest, KeepsTrafficFlowingWhenItCannotReserveIds) {
  ledger_.full = true;
  Restart();
  for (const char* name : {"slb0", "web0", "web1"}) Must(Join(name));
  EXPECT_EQ(PresenceAtSlb(1), v1::PRESENCE_MEMBER);
  Request();
  EXPECT_EQ(Verdict(), "cannot reserve snapshot ids: disk full");
  ledger_.full = false;
  Advance(1s);
  Request();
  EXPECT_EQ(Finish(), "accepted");
}

TEST_F(FleetTest, RefusesANameOrAddressThatIsInUse) {
  EXPECT_THAT(ErrorOf(Join("web0")), HasSubstr("the name \"web0\" is in use"));
  EXPECT_THAT(ErrorOf(Join("slb10")), HasSubstr("198.18.0.0 is in use by the SLB \"slb0\""));
}

class ArmingTest : public FleetTest {
 protected:
  ArmingTest() {
    with_redis_ = true;
    for (const char* name : {"web0", "web1"}) {
      Leave(name);
      Must(Join(name));
    }
  }

  std::string SendArmed(const std::string& name, const std::string& error = "") {
    v1::MemberUpdate update;
    update.mutable_armed()->set_group(1);
    update.mutable_armed()->set_sid(actors_.at(name).order.sid());
    if (!error.empty()) {
      v1::RecorderResult& failure = *update.mutable_armed()->add_failures();
      failure.set_name("redis");
      failure.set_error(error);
    }
    Must(fleet_->OnUpdate(actors_.at(name).session, update));
    return Advance(0ns);
  }

  bool WantsFile(const std::string& name) {
    v1::RecordedState state;
    state.set_group(1);
    state.set_first(actors_.at(name).order.sid());
    state.set_last(state.first());
    state.mutable_result()->set_name("redis");
    return fleet_->WantsState(Incarnation(actors_.at(name).session.value()), state);
  }
};

TEST_F(ArmingTest, IssuesTheIdOnlyOnceEveryBackendIsArmed) {
  EXPECT_EQ(Request(), "ARM web0 ARM web1 ");
  EXPECT_EQ(SendArmed("web0"), "");
  EXPECT_EQ(Advance(1s), "");
  EXPECT_EQ(SendArmed("web1"), "INIT slb0 INIT slb1 ");
  EXPECT_EQ(Finish(), "pending");
  Advance(5min);  // The state has a limit of its own.
  EXPECT_TRUE(WantsFile("web0"));
  for (const char* name : {"web0", "web1"}) SendState(name, "", "redis");
  EXPECT_EQ(Verdict(), "accepted");
  EXPECT_EQ(Snapshot().window_ns(), 0);
  EXPECT_EQ(Nanos(Snapshot().collect_ns()), 5min);
}

TEST_F(ArmingTest, CancelsEveryOrderIfOneFailsOrIsNotAnswered) {
  Request();
  EXPECT_EQ(SendArmed("web1", "still running"), "CANCEL web0 CANCEL web1 ");
  EXPECT_EQ(Verdict(), "record_failed web1");
  Request();
  SendArmed("web0");
  EXPECT_EQ(Advance(5s), "CANCEL web0 CANCEL web1 ");
  EXPECT_EQ(Verdict(), "backend_missing web1");
}

TEST_F(ArmingTest, ArmsOnlyWhatIsChosen) {
  recorders_ = "kernel";
  EXPECT_EQ(Request(), "INIT slb0 INIT slb1 ");
  EXPECT_EQ(Finish(), "accepted");
  recorders_ = "rediss";
  Request();
  EXPECT_EQ(Verdict(), "no backend has a recorder \"rediss\"; they have: kernel, redis");
}

TEST_F(ArmingTest, DeclinesTheFilesOfALostRound) {
  Request();
  for (const char* name : {"web0", "web1"}) SendArmed(name);
  Advance(1ms);
  Finish();
  for (const char* name : {"web0", "web1"}) EXPECT_FALSE(WantsFile(name));
  Advance(0ns);
  EXPECT_THAT(Verdict(), HasSubstr("window_exceeded"));
}

TEST_F(FleetTest, AfterAWatchWithNoRecorderBackendsConfirmBeforeTheNextInit) {
  v1::WatchRequest watch;
  watch.mutable_recorders();
  controller::Request request = Must(controller::Request::From(watch, now_));
  request.mode = mode_;
  request.on_end = [](const Status&) {};
  Must(Must(fleet_->FindGroup("", "web"))->Submit(std::move(request)));
  EXPECT_EQ(Advance(0ns), "CANCEL web0 CANCEL web1 ");
  EXPECT_TRUE(actors_.at("web0").order.without_kernel());
  EXPECT_THAT(Request(), Not(HasSubstr("INIT")));
  EXPECT_FALSE(actors_.at("web0").order.without_kernel());
}

}  // namespace
}  // namespace beaver::test
