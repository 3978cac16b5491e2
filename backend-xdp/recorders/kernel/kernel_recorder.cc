#include "backend-xdp/recorders/kernel/kernel_recorder.h"

#include "common/model/traffic_steps.h"

namespace beaver::backend {

KernelRecorder::KernelRecorder(const RecorderContext& context, std::optional<uint32_t> max_rows)
    : sender_(context.sender) {
  if (max_rows) counter_.emplace(context.datapath, *max_rows);
}

void KernelRecorder::Introduce(v1::Hello& hello) const {
  if (counter_) DeclareRecorder(hello, kName, v1::RECORDER_KIND_KERNEL, {.runs_in_watch = true});
}

Arming KernelRecorder::Arm(const Order& order) {
  order_ = order;
  return {};
}

// No state is sent for ids before the generation's first round.
void KernelRecorder::Record(const GroupParams& params, SnapshotId sid) {
  const bool ordered =
      order_.ids().first <= sid && std::exchange(recorded_, sid) < order_.ids().last;
  const bool wanted = !order_.without_kernel && (ordered || !params.ships_log);
  std::optional<v1::RecordedState> state = counter_ ? counter_->Record(sid, wanted) : std::nullopt;
  if (!state || sid <= OpeningId(params.generation)) return;
  state->set_group(params.group.value());
  state->mutable_result()->set_name(kName);
  if (params.takes_steps) return sender_.Send(*std::move(state));
  for (v1::RecordedState& single : WithoutSteps(*state)) sender_.Send(std::move(single));
}

void KernelRecorder::NoteRestart() {
  if (counter_) counter_->NoteRestart();
}

}  // namespace beaver::backend
