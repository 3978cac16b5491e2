// Plays the members' parts by hand against the controller's state machine.
#pragma once

#include "common/model/names.h"
#include "common/model/services_file.h"
#include "controller/fleet/fleet.h"
#include "tests/support/matchers.h"
#include "tests/support/packets.h"

namespace beaver::test {

using controller::Fleet;
using controller::SessionId;

inline constexpr const char* kFleetServices = R"(groups:
  - name: web
    tau_min: 100us
    services: [{vip: 203.0.113.10, protocol: tcp, port: 80}]
    backends: [{name: web0, address: 198.18.1.10}, {name: web1, address: 198.18.1.11}]
  - name: db
    tau_min: 100us
    services: [{vip: 203.0.113.20, protocol: tcp, port: 80}]
    backends: [{name: db0, address: 198.18.1.20}]
)";

struct MemoryReservations : controller::IdReservations {
  StatusOr<Entry> OpenGroup(const std::string& name) override {
    const GroupId id(name == "web" ? 1 : 2);
    return Entry{id, reserved[id]};
  }
  StatusOr<bool> Reserve(GroupId group, SnapshotId highest) override {
    if (full) return Failure("disk full");
    if (slow) return false;
    reserved[group] = highest;
    return true;
  }

  std::map<GroupId, SnapshotId> reserved;
  bool full = false;
  bool slow = false;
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
    fleet_.emplace(reservations_, now_);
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
    hello.set_knows_fences(knows_fences_);
    if (with_redis_) (*hello.mutable_recorders())["redis"] = v1::RECORDER_KIND_COMMAND;
    if (declared_) (*hello.mutable_abilities())["redis"] = declared_->ToProto();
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
  MemoryReservations reservations_;
  ControllerTime now_{1h};
  std::optional<Fleet> fleet_;
  SessionId last_session_;
  std::map<std::string, Actor> actors_;
  uint32_t group_ = 1;
  v1::SwitchMode mode_ = v1::SWITCH_MODE_IMMEDIATE;
  bool with_redis_ = false;
  bool knows_fences_ = false;
  std::optional<RecorderAbilities> declared_;  // For it. An agent of the first release has none.
  std::optional<std::string> recorders_;
  std::optional<StatusOr<controller::Outcome>> result_;
};

}  // namespace beaver::test
