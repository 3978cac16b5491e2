#include "backend-xdp/recorders.h"

namespace beaver::backend {

Recorders::Recorders(EventLoop& loop, const Settings& settings, Datapath& datapath,
                     Incarnation self, std::function<void(v1::MemberUpdate)> send,
                     EventLoop::Task on_released)
    : settings_(settings),
      datapath_(datapath),
      sender_(self, std::move(send)),
      commands_(loop, settings, datapath, sender_, std::move(on_released)) {
  if (settings.kernel_recorder) kernel_.emplace(datapath, settings.kernel_recorder->max_rows);
}

StatusOr<std::unique_ptr<Recorders>> Recorders::Open(EventLoop& loop, const Settings& settings,
                                                     Datapath& datapath, Incarnation self,
                                                     std::function<void(v1::MemberUpdate)> send,
                                                     EventLoop::Task on_released) {
  std::unique_ptr<Recorders> recorders(
      new Recorders(loop, settings, datapath, self, std::move(send), std::move(on_released)));
  ASSIGN_OR_RETURN(recorders->apps_,
                   AppRecorders::Open(loop, settings, datapath, recorders->sender_));
  return recorders;
}

void Recorders::Introduce(v1::Hello& hello) const {
  auto& kinds = *hello.mutable_recorders();
  if (kernel_) kinds[kKernelRecorderName] = v1::RECORDER_KIND_KERNEL;
  for (const AppRecorderSettings& recorder : settings_.app_recorders) {
    for (const std::string& slot : recorder.Slots()) kinds[slot] = v1::RECORDER_KIND_APP;
  }
  for (const CommandRecorderSettings& recorder : settings_.command_recorders) {
    kinds[recorder.name] = v1::RECORDER_KIND_COMMAND;
  }
}

v1::Armed Recorders::Arm(const Order& order) {
  kernel_wanted_ = !order.without_kernel;
  v1::Armed armed;
  armed.set_group(order.group.value());
  armed.set_sid(order.sid.value());
  for (const auto& failures : {apps_->Arm(order), commands_.Arm(order)}) {
    armed.mutable_failures()->Add(failures.begin(), failures.end());
  }
  // Checked last: if the id is still lower now, no packet can have slipped past.
  if (!order.recorders.empty() && datapath_.sid() >= order.sid) {
    *armed.add_failures() =
        FailedResult(*order.recorders.begin(), Failure("the backend had already reached the id"));
  }
  if (!armed.failures().empty()) Arm({});
  return armed;
}

void Recorders::Record(GroupId group, SnapshotId first_round, SnapshotId sid) {
  commands_.OnCut(sid);
  apps_->OnCut(sid);
  if (!kernel_) return;
  for (KernelRecorder::State& state : kernel_->Record(sid, kernel_wanted_)) {
    if (state.ids.last < first_round) continue;
    v1::RecorderResult result = FailedResult(kKernelRecorderName, state.counts.status());
    if (state.counts.ok()) *result.mutable_traffic() = *std::move(state.counts);
    sender_.Send(group, state.ids, std::move(result));
  }
}

}  // namespace beaver::backend
