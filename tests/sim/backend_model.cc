#include "tests/sim/world.h"

namespace beaver::sim {

Backend::Backend(World& world, int index)
    : Node(world, index), events_(world.scenario().backends) {}

v1::Hello Backend::Introduce() const {
  v1::Hello hello;
  hello.set_role(v1::ROLE_BACKEND);
  hello.set_name(BackendName(index_));
  (*hello.mutable_recorders())["kernel"] = v1::RECORDER_KIND_KERNEL;
  return hello;
}

SnapshotId Backend::Follow() {
  if (view_) Cut(OpeningId(view_->generation));
  return sid_;
}

// The service runs on, and keeps its history.
void Backend::Restart() {
  view_.reset();
  sid_ = recorded_ = {};
  unsent_.clear();
  flush_due_ = false;
}

void Backend::Handle(const Datagram& datagram, Nanos /*arrival*/) {
  if (!view_ || datagram.member != incarnation_ || datagram.generation != view_->generation ||
      datagram.ids.last > view_->reserved) {
    return;
  }
  Cut(datagram.ids.last);
  Flush();
}

bool Backend::Trusts(const Stamp& stamp) const {
  if (!view_ || stamp.sid == SnapshotId() || stamp.sid > view_->reserved) return false;
  if (stamp.from_slb) return view_->slbs.contains(stamp.sender);
  const auto peer = view_->backends.find(stamp.sender);
  return peer != view_->backends.end() && peer->second == v1::PRESENCE_MEMBER;
}

void Backend::Cut(SnapshotId sid) {
  if (sid <= sid_) return;
  unsent_.emplace_back(IdRun{sid_.Next(), sid}, ToState(events_));
  sid_ = sid;
  if (std::exchange(flush_due_, true)) return;
  world_.After(world_.UpTo(1ms), [this] { WhenRunning([this] { Flush(); }); });
}

void Backend::Flush() {
  flush_due_ = false;
  if (!view_ || (index_ == 0 && world_.scenario().trouble == Trouble::kMuteBackend)) return;
  const SnapshotId first_round = OpeningId(view_->generation).Next();
  for (auto& [ids, state] : std::exchange(unsent_, {})) {
    if (ids.last < first_round) continue;
    v1::MemberUpdate update;
    v1::RecordedState& recorded = *update.mutable_state();
    recorded.set_group(1);
    recorded.set_first(ids.first.value());
    recorded.set_last(ids.last.value());
    recorded.mutable_result()->set_name("kernel");
    if (world_.Chance(world_.scenario().failed_saves)) {
      recorded.mutable_result()->set_error("the map is full");
    } else {
      recorded.mutable_result()->set_data(std::move(state));
    }
    Send(std::move(update));
  }
  if (std::exchange(recorded_, sid_) != sid_) reported_bypass_ = last_bypass_;
  if (recorded_ < first_round || !reachable()) return;
  const Bypass bypass{BEAVER_BYPASS_UNSTAMPED,
                      clock_.Read(world_.now()) - clock_.Read(reported_bypass_)};
  world_.Carry({GroupId(1), view_->generation, incarnation_, {first_round, recorded_}, Fin{bypass}},
               [this](const Datagram& delivered) { world_.controller().Receive(delivered); });
}

void Backend::Deliver(Token token, std::optional<Stamp> stamp) {
  if (stamp && Trusts(*stamp)) {
    Cut(stamp->sid);
  } else {
    last_bypass_ = world_.now();
  }
  for (size_t i = 0; i < events_.size(); ++i) events_[i] = std::max(events_[i], token.clock[i]);
  ++events_[index_];
  token.clock = events_;
  Pass(std::move(token));
}

// To the client, or at once to a peer or through the VIP: loops far shorter than tau_min.
void Backend::Pass(Token token) {
  if (!view_ || ++token.hops > 3 || world_.Chance(0.6)) return world_.ToClient(std::move(token));
  const auto peer = view_->backends.find(static_cast<int>(world_.Below(events_.size())));
  if (peer == view_->backends.end() || peer->first == index_ || world_.Chance(0.3)) {
    world_.After(world_.HopTime(), [this, token = std::move(token), sid = sid_]() mutable {
      world_.AnySlb().Forward(std::move(token), std::pair(index_, sid));
    });
    return;
  }
  const auto stamp = peer->second == v1::PRESENCE_MEMBER ? std::optional(Stamp{false, index_, sid_})
                                                         : std::nullopt;
  world_.After(world_.HopTime(), [&other = world_.backend(peer->first), token = std::move(token),
                                  stamp]() mutable { other.Deliver(std::move(token), stamp); });
}

}  // namespace beaver::sim
