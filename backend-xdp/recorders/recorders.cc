#include "backend-xdp/recorders/recorders.h"

#include "common/model/traffic_steps.h"

namespace beaver::backend {

Recorders::Recorders(EventLoop& loop, const Settings& settings, Datapath& datapath,
                     Incarnation self, std::function<void(v1::MemberUpdate)> send,
                     EventLoop::Task on_released)
    : settings_(settings),
      datapath_(datapath),
      sender_(self, settings.member.credentials, std::move(send)),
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
  recorders->Check();
  return recorders;
}

std::string Recorders::Problem() const {
  return commands_.problem().empty() ? apps_->Problem() : commands_.problem();
}

void Recorders::Examine(Findings& findings) const {
  if (commands_.problem().empty()) return;
  AddFinding(
      findings, v1::SEVERITY_PROBLEM, "recorder", commands_.problem(),
      "mend that, and the agent notices by the next snapshot; until then, those that use the "
      "recorder are rejected");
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

Arming Recorders::Arm(const Order& order) {
  kernel_wanted_ = !order.without_kernel;
  std::vector<v1::RecorderResult> failures = apps_->Arm(order);
  std::ranges::move(commands_.Arm(order), std::back_inserter(failures));
  return {std::move(failures), commands_.armed()};
}

void Recorders::Record(const HostPlan& plan, SnapshotId sid) {
  commands_.OnCut(sid);
  apps_->OnCut(sid);
  std::optional<v1::RecordedState> state =
      kernel_ ? kernel_->Record(sid, kernel_wanted_) : std::nullopt;
  if (!state || sid <= OpeningId(plan.generation)) return;
  state->set_group(plan.group.value());
  state->mutable_result()->set_name(kKernelRecorderName);
  if (plan.takes_steps) return sender_.Send(*std::move(state));
  for (v1::RecordedState& single : WithoutSteps(*state)) sender_.Send(std::move(single));
}

}  // namespace beaver::backend
