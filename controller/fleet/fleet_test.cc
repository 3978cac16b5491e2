#include "controller/fleet/fleet_fixture.h"

namespace beaver::test {
namespace {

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
  for (const char* slb : {"slb0", "slb1"}) {
    fleet_->OnDatagram(Answer(slb, PromptAck()), {{now_}, controller::Moment{now_}});
  }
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

TEST_F(FleetTest, KeepsARoundThroughAChangeOfWeightButNotOfAddress) {
  v1::Backend& backend = *services_.mutable_groups(0)->mutable_backends(0);
  Request();
  backend.set_weight(7);
  Must(fleet_->Configure(services_));
  EXPECT_EQ(Finish(), "accepted");
  Request();
  backend.set_address("198.18.1.99");
  Must(fleet_->Configure(services_));
  Advance(0s);
  EXPECT_THAT(Verdict(), HasSubstr("membership_changed"));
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
  services_.mutable_groups(0)->mutable_services(0)->set_port(81);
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
    if (store_lost) reservations_.reserved.clear();
    Restart();
    for (const char* name : {"slb0", "web0", "web1"}) Must(Join(name, store_lost ? highest : 0));
    Request();
    EXPECT_EQ(Finish(), "accepted");
    EXPECT_GT(Snapshot().sid(), highest);
    highest = Snapshot().sid();
    EXPECT_GE(reservations_.reserved[GroupId(1)].value(), highest);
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

TEST_F(FleetTest, ServesTrafficWhileIdsAreBeingReservedAndSnapshotsAfterwards) {
  reservations_.slow = true;
  Restart();
  for (const char* name : {"slb0", "slb1", "web0", "web1"}) Must(Join(name));
  EXPECT_EQ(PresenceAtSlb(0), v1::PRESENCE_MEMBER);
  EXPECT_EQ(Request(), "");
  EXPECT_EQ(Advance(1s), "");
  EXPECT_EQ(Verdict(), "pending");
  reservations_.slow = false;
  EXPECT_EQ(Advance(0ns), "INIT slb0 INIT slb1 ");
  EXPECT_EQ(Finish(), "accepted");
}

TEST_F(FleetTest, TriesAFailedReservationAgainWithoutWaitingForARound) {
  const uint64_t reserved = actors_.at("slb0").assignment->groups(0).reserved();
  reservations_.full = true;
  Leave("web0");
  Must(Join("web0", reserved - 10));
  EXPECT_EQ(actors_.at("slb0").assignment->groups(0).reserved(), reserved);
  reservations_.full = false;
  Advance(1ms);
  EXPECT_GT(actors_.at("slb0").assignment->groups(0).reserved(), reserved);
}

TEST_F(FleetTest, KeepsTrafficFlowingWhenItCannotReserveIds) {
  reservations_.full = true;
  Restart();
  for (const char* name : {"slb0", "web0", "web1"}) Must(Join(name));
  EXPECT_EQ(PresenceAtSlb(1), v1::PRESENCE_MEMBER);
  Request();
  EXPECT_EQ(Verdict(), "cannot reserve snapshot ids: disk full");
  reservations_.full = false;
  Advance(1s);
  Request();
  EXPECT_EQ(Finish(), "accepted");
}

TEST_F(FleetTest, RefusesANameOrAddressThatIsInUse) {
  EXPECT_THAT(ErrorOf(Join("web0")), HasSubstr("the name \"web0\" is in use"));
  EXPECT_THAT(ErrorOf(Join("slb10")), HasSubstr("198.18.0.0 is in use by the SLB \"slb0\""));
}

}  // namespace
}  // namespace beaver::test
