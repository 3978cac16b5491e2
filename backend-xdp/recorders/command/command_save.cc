#include "backend-xdp/recorders/command/command_save.h"

#include "backend-xdp/recorders/command/descriptor_wait.h"
#include "common/model/bystander.h"

namespace beaver::backend {

CommandSave::CommandSave(const Settings& settings, Order order,
                         const std::vector<const CommandRecorderSettings*>& recorders)
    : settings_(settings), order_(std::move(order)), limits_(recorders.front()->hold) {
  for (const CommandRecorderSettings* recorder : recorders) {
    limits_.time = std::min(limits_.time, recorder->hold.time);
    limits_.bytes = std::min(limits_.bytes, recorder->hold.bytes);
    limits_.passed_local_ports.merge(std::set(recorder->hold.passed_local_ports));
    parts_.emplace_back(CommandRunner(settings, *recorder, CommandRunner::Purpose::kSave,
                                      order_.group_name, order_.sid.value()));
  }
}

void CommandSave::Prepare() {
  for (Part& part : parts_) {
    if (stop_.stop_requested()) return;
    Status status = part.runner.Begin(stop_.get_token());
    if (status.ok()) status = part.cut.GetReady(stop_.get_token());
    if (status.ok()) continue;
    failure_ = FailedResult(part.runner.recorder().name, status);
    return;
  }
}

std::optional<v1::RecorderResult> CommandSave::Arm(Datapath& datapath) {
  if (failure_) return failure_;
  auto hold = PacketHold::Arm(datapath, settings_.member.control_port, order_.sid, limits_);
  if (!hold.ok()) return FailedResult(parts_.front().runner.recorder().name, hold.status());
  hold_ = *std::move(hold);
  return std::nullopt;
}

// The commands are killed only after the release, as that may wait.
void CommandSave::Cut(const std::function<void()>& on_released) {
  const Status ran = RunCuts();
  held_ = hold_->Release();
  on_released();
  if (!ran.ok()) held_.status = ran;
  for (Part& part : parts_) {
    const Status ended = part.cut.End(stop_.get_token());
    if (part.result) part.result->Update(ended);
  }
}

Status CommandSave::RunCuts() {
  const auto deadline = SteadyClock::now() + limits_.time;
  const Status late =
      Failure("the cut command ran for over hold_timeout ({})", FormatDuration(limits_.time));
  for (Part& part : parts_) RETURN_IF_ERROR(part.cut.Go());
  DescriptorWait wait;
  RETURN_IF_ERROR(wait.Watch(hold_->fd(), [&]() -> StatusOr<bool> {
    RETURN_IF_ERROR(PollHold());
    return false;
  }));
  for (Part& part : parts_) {
    RETURN_IF_ERROR(wait.Watch(part.cut.fd(), [&]() -> StatusOr<bool> {
      RETURN_IF_ERROR(PollHold());
      if (const std::optional<Status> result = part.cut.Poll()) part.result = WithAdvice(*result);
      return part.result.has_value();
    }));
  }
  const Status status = wait.Run(parts_.size(), deadline, late, stop_.get_token());
  return status == late ? WithAdvice(late) : status;
}

Status CommandSave::PollHold() {
  std::vector<pid_t> running;
  for (const Part& part : parts_) {
    if (part.cut.pid() != 0) running.push_back(part.cut.pid());
  }
  return hold_->Poll(running);
}

Status CommandSave::WithAdvice(const Status& status) const {
  const std::string advice = status.ok() ? "" : hold_->Advice();
  return advice.empty() ? status : Failure("{} ({})", Message(status), advice);
}

// A collect command follows each cut command that succeeded, even in a failed snapshot, since it
// may have something to undo. The others come first, as one of them is to blame.
void CommandSave::Collect(StateSender& sender) {
  hold_.reset();
  const std::stop_token stop = stop_.get_token();
  const auto has_cut = [](const Part& part) { return part.result && part.result->ok(); };
  parts_.sort([&](const Part& a, const Part& b) { return !has_cut(a) && has_cut(b); });
  for (const Part& part : parts_) {
    v1::RecorderResult result;
    result.set_name(part.runner.recorder().name);
    result.set_held_ns(held_.held.count());
    result.set_held_packets(held_.packets);
    sender.Upload(order_, result, stop, [&](const ByteSink& sink) {
      if (!part.result) return held_.status;
      RETURN_IF_ERROR(*part.result);
      Status status = held_.status;
      if (!status.ok() && !has_cut(parts_.front()))
        status = Failure("{}{}", kBystanderError, Message(status));
      status.Update(part.runner.Collect(
          [&](std::string_view bytes) { return status.ok() ? sink(bytes) : status; }, stop));
      return status;
    });
  }
}

Status CommandSave::End() {
  Status status;
  for (Part& part : parts_) {
    part.cut.End(stop_.get_token()).IgnoreError();
    status.Update(part.runner.End());
  }
  return status;
}

}  // namespace beaver::backend
