#include "tests/sim/world.h"

namespace beaver::sim {

Backend::Backend(World& world, int index) : Node(world, index), events_(world.scenario().backends) {
  StartAgent(true);
}

void Backend::StartAgent(bool with_all_recorders) {
  const Scenario& scenario = world_.scenario();
  const bool lacks =
      !with_all_recorders || (index_ == 0 && scenario.trouble == Trouble::kMissingRecorder);
  recorders_.emplace(*this, lacks ? RecorderNames{kKernel} : scenario.RecordersOf(index_));
  cuts_.emplace(static_cast<backend::CutMachine::Backend&>(*this), incarnation_);
  cuts_->SetApplied(true);
  cut_signal_ = false;
  listening_ = true;
  Beat();
}

// The kernel drops what waits. The BPF programs run on.
void Backend::Die() {
  for (Token& token : recorders_->TakeHeld()) world_.Lose(std::move(token));
  recorders_.reset();
}

// The service runs on, and keeps its history.
void Backend::Restart() {
  view_.reset();
  sid_ = {};
  StartAgent(!world_.Chance(world_.scenario().lost_recorders));
}

v1::Hello Backend::Introduce() const {
  v1::Hello hello;
  hello.set_role(v1::ROLE_BACKEND);
  hello.set_name(BackendName(index_));
  hello.set_sends_heartbeats(true);
  recorders_->Introduce(hello);
  return hello;
}

void Backend::Beat() {
  v1::MemberUpdate update;
  update.mutable_heartbeat();
  if (view_) Send(std::move(update));
  RunAfter(World::kHeartbeat, [this] { Beat(); });
}

SnapshotId Backend::Follow() {
  cuts_->SetParams(view_ ? std::optional(backend::GroupParams{GroupId(1), "g", view_->generation,
                                                              view_->reserved})
                         : std::nullopt);
  if (view_) RaiseSid(OpeningId(view_->generation));
  cuts_->RecordAndFin();
  return sid_;
}

void Backend::Obey(const v1::Order& order) {
  const std::optional<v1::Armed> armed = cuts_->OnOrder(order);
  if (!armed) return;
  if (world_.Chance(world_.scenario().stalled_orders)) StallStream();
  v1::MemberUpdate update;
  *update.mutable_armed() = *armed;
  Send(std::move(update));
}

void Backend::Handle(const Datagram& datagram, Nanos /*arrival*/) {
  if (!cuts_->OnMark(datagram)) cuts_->RecordAndFin();
}

void Backend::RaiseSid(SnapshotId sid) {
  if (sid <= sid_) return;
  if (recorders_) recorders_->OnCut({sid_.Next(), sid});
  if (world_.scenario().ships) log_cuts_.emplace_back(IdRun{sid_.Next(), sid}, events_);
  sid_ = sid;
}

const VectorClock* Backend::LogAt(SnapshotId id) const {
  const auto found = std::find_if(log_cuts_.rbegin(), log_cuts_.rend(),
                                  [&](const auto& cut) { return cut.first.Contains(id); });
  return found == log_cuts_.rend() ? nullptr : &found->second;
}

bool Backend::mute() const {
  return index_ == 0 && world_.scenario().trouble == Trouble::kMuteBackend;
}

void Backend::Record(const backend::GroupParams& /*params*/, SnapshotId sid) {
  if (!mute()) recorders_->Record(sid);
}

backend::SeenBypass Backend::LastBypass() {
  return {backend::KernelTime(clock_.Read(last_bypass_)), BEAVER_BYPASS_UNSTAMPED};
}

backend::KernelTime Backend::Now() const { return backend::KernelTime(clock_.Read(world_.now())); }

void Backend::SendFin(const Datagram& fin, const Endpoint& /*to*/) {
  if (mute() || !reachable()) return;
  world_.Carry(fin, [this](const Datagram& delivered) { world_.controller().Receive(delivered); });
}

void Backend::ListenForCuts() {
  if (!std::exchange(listening_, true) && cut_signal_) WakeAgent();
}

void Backend::WakeAgent() {
  RunAfter(world_.UpTo(200us), [this] {
    if (listening_ && cut_signal_) cuts_->OnCutByPacket();
  });
}

void Backend::RecordAfter(Nanos delay) {
  listening_ = false;
  RunAfter(delay, [this, setting = ++timer_] {
    if (setting == timer_) cuts_->RecordAndFin();
  });
}

void Backend::ClearCut() {
  ++timer_;
  cut_signal_ = false;
}

bool Backend::Trusts(const Stamp& stamp) const {
  if (!view_ || stamp.sid == SnapshotId() || stamp.sid > view_->reserved) return false;
  if (stamp.from_slb) return view_->slbs.contains(stamp.sender);
  const auto peer = view_->backends.find(stamp.sender);
  return peer != view_->backends.end() && peer->second == v1::PRESENCE_MEMBER;
}

void Backend::Deliver(Token token, std::optional<Stamp> stamp) {
  if (stamp) served_in_ = std::max(served_in_, stamp->routed_in);
  if (!stamp || !Trusts(*stamp)) {
    last_bypass_ = world_.now();
  } else if (stamp->sid > sid_) {
    RaiseSid(stamp->sid);
    if (!std::exchange(cut_signal_, true) && listening_) WakeAgent();
  }
  if (recorders_ && recorders_->Holds()) return recorders_->Hold(std::move(token));
  Serve(std::move(token));
}

void Backend::Serve(Token token) {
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
