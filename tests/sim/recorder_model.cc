#include "tests/sim/world.h"

namespace beaver::sim {

void Recorders::Introduce(v1::Hello& hello) const {
  const std::map<std::string, v1::RecorderKind> kinds = {{kKernel, v1::RECORDER_KIND_KERNEL},
                                                         {kApp, v1::RECORDER_KIND_APP},
                                                         {kCommand, v1::RECORDER_KIND_COMMAND}};
  for (const std::string& name : names_) (*hello.mutable_recorders())[name] = kinds.at(name);
}

backend::Arming Recorders::Arm(const backend::Order& order) {
  order_ = {};
  if (!cutting_) Release();
  order_ = order;
  app_states_.clear();
  if (!order.recorders.contains(kCommand)) return {};
  if (!saving_) return {.holds_packets = true};
  order_.recorders.erase(kCommand);
  v1::RecorderResult failure;
  failure.set_name(kCommand);
  failure.set_error("its previous save is still running");
  return {{failure}};
}

// BPF counts by id, and a program's guard reads the id, so neither needs the agent to be awake.
void Recorders::OnCut(IdRun ids) {
  kernel_states_.emplace_back(ids, ToState(host_.events_));
  if (order_.recorders.contains(kApp) && ids.last >= order_.sid) {
    app_states_.push_back(kernel_states_.back());
  }
}

bool Recorders::Holds() const {
  return host_.world_.scenario().mistake != Mistake::kNoHold &&
         (cutting_ || (order_.recorders.contains(kCommand) && host_.sid_ >= order_.sid));
}

void Recorders::Record(SnapshotId sid) {
  if (sid >= order_.sid && order_.recorders.erase(kCommand) != 0) RunCommand(order_.sid);

  States app_states = std::exchange(app_states_, {});
  if (order_.continuous) {
    SendInline(kApp, std::move(app_states));
  } else if (!app_states.empty() && order_.recorders.erase(kApp) != 0) {
    Upload(kApp, order_.sid, app_states.front().second);
  }

  States kernel_states = std::exchange(kernel_states_, {});
  if (!order_.without_kernel && sid > OpeningId(host_.view_->generation)) {
    SendInline(kKernel, std::move(kernel_states));
  }
}

// The server forks some time after the cut, and the command exits some time after that.
void Recorders::RunCommand(SnapshotId sid) {
  World& world = host_.world_;
  cutting_ = saving_ = true;
  host_.RunAfter(world.UpTo(3ms), [this, &world, sid] {
    host_.RunAfter(world.UpTo(500us), [this, &world, sid, state = ToState(host_.events_)] {
      cutting_ = false;
      Release();
      host_.cuts_->OnReleased();
      host_.RunAfter(world.UpTo(3ms), [this, sid, state] {
        saving_ = false;
        Upload(kCommand, sid, state);
      });
    });
  });
}

void Recorders::Release() {
  for (Token& token : TakeHeld()) host_.Serve(std::move(token));
}

v1::RecordedState Recorders::Result(const char* name, IdRun ids) {
  v1::RecordedState state;
  state.set_group(1);
  state.set_first(ids.first.value());
  state.set_last(ids.last.value());
  state.mutable_result()->set_name(name);
  if (host_.world_.Chance(host_.world_.scenario().failed_saves)) {
    state.mutable_result()->set_error("it has no room");
  }
  return state;
}

void Recorders::SendInline(const char* name, States states) {
  for (auto& [ids, bytes] : states) {
    v1::MemberUpdate update;
    v1::RecordedState& state = *update.mutable_state() = Result(name, ids);
    if (state.result().error().empty()) state.mutable_result()->set_data(std::move(bytes));
    host_.Send(std::move(update));
  }
}

void Recorders::Upload(const char* name, SnapshotId sid, const std::string& state) {
  v1::MemberUpdate update;
  *update.mutable_state() = Result(name, {sid, sid});
  if (!update.state().result().error().empty()) return host_.Send(std::move(update));
  if (host_.reachable())
    host_.world_.controller().Upload(host_.incarnation_, update.state(), state);
}

}  // namespace beaver::sim
