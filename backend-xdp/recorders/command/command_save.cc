#include "backend-xdp/recorders/command/command_save.h"

#include <fcntl.h>

#include "backend-xdp/recorders/command/descriptor_wait.h"
#include "common/model/names.h"

namespace beaver::backend {

StatusOr<std::unique_ptr<CommandSave>> CommandSave::Prepare(
    const Settings& settings, Datapath& datapath, const Order& order,
    std::vector<const CommandRecorderSettings*> recorders) {
  std::unique_ptr<CommandSave> save(new CommandSave(settings, order, std::move(recorders)));
  PacketHold::Limits& limits = save->limits_ = save->recorders_.front()->hold;
  for (const CommandRecorderSettings* recorder : save->recorders_) {
    limits.time = std::min(limits.time, recorder->hold.time);
    limits.bytes = std::min(limits.bytes, recorder->hold.bytes);
    limits.passed_local_ports.merge(std::set(recorder->hold.passed_local_ports));
    std::error_code error;
    std::filesystem::remove_all(save->WorkFolder(*recorder), error);
    if (error) {
      return SystemError(error.value(), "cannot empty " + save->WorkFolder(*recorder).native());
    }
    RETURN_IF_ERROR(MakeFolder(save->WorkFolder(*recorder), 0700));
  }
  ASSIGN_OR_RETURN(save->hold_,
                   PacketHold::Arm(datapath, settings.member.control_port, order.sid, limits));
  return save;
}

CommandSave::~CommandSave() {
  std::error_code ignored;
  for (const CommandRecorderSettings* recorder : recorders_) {
    std::filesystem::remove_all(WorkFolder(*recorder), ignored);
  }
}

void CommandSave::Cut(const std::stop_token& stop) {
  std::vector<std::unique_ptr<Child>> children;  // Killed only after the release, as that may wait.
  const Status ran = RunCuts(children, stop);
  held_ = hold_->Release();
  if (!ran.ok()) held_.status = ran;
}

Status CommandSave::RunCuts(std::vector<std::unique_ptr<Child>>& children,
                            const std::stop_token& stop) {
  const auto deadline = SteadyClock::now() + limits_.time;
  const Status late =
      Failure("the cut command ran for over hold_timeout ({})", FormatDuration(limits_.time));
  for (const CommandRecorderSettings* recorder : recorders_) {
    ASSIGN_OR_RETURN(children.emplace_back(),
                     Child::Start("the cut command", recorder->cut, Environment(*recorder)));
  }
  DescriptorWait wait;
  RETURN_IF_ERROR(wait.Watch(hold_->fd(), [&]() -> StatusOr<bool> {
    RETURN_IF_ERROR(PollHold(children));
    return false;
  }));
  for (size_t i = 0; i < children.size(); ++i) {
    RETURN_IF_ERROR(wait.Watch(children[i]->fd(), [&, i]() -> StatusOr<bool> {
      RETURN_IF_ERROR(PollHold(children));
      cuts_[recorders_[i]->name] = WithAdvice(children[i]->Finish());
      return true;
    }));
  }
  const Status status = wait.Run(children.size(), deadline, late, stop);
  return status == late ? WithAdvice(late) : status;
}

Status CommandSave::PollHold(const std::vector<std::unique_ptr<Child>>& children) {
  std::vector<pid_t> running;
  for (const auto& child : children) {
    if (child->pid() != 0) running.push_back(child->pid());
  }
  return hold_->Poll(running);
}

Status CommandSave::WithAdvice(const Status& status) const {
  const std::string advice = status.ok() ? "" : hold_->Advice();
  return advice.empty() ? status : Failure("{} ({})", Message(status), advice);
}

// A collect command follows each cut command that succeeded, even in a failed snapshot, since it
// may have something to undo.
void CommandSave::Collect(StateSender& sender, const std::stop_token& stop) {
  hold_.reset();
  for (const CommandRecorderSettings* recorder : recorders_) {
    v1::RecorderResult result;
    result.set_name(recorder->name);
    result.set_held_ns(held_.held.count());
    result.set_held_packets(held_.packets);
    sender.Upload(order_, result, stop, [&](const ByteSink& sink) {
      const auto cut = cuts_.find(recorder->name);
      if (cut == cuts_.end()) return held_.status;
      RETURN_IF_ERROR(cut->second);
      Status status = held_.status;
      status.Update(RunCollect(
          *recorder, [&](std::string_view bytes) { return status.ok() ? sink(bytes) : status; },
          stop));
      return status;
    });
  }
}

Status CommandSave::RunCollect(const CommandRecorderSettings& recorder, const ByteSink& sink,
                               const std::stop_token& stop) const {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return ErrnoError("cannot make a pipe");
  const UniqueFd output(ends[0]);
  fcntl(output.get(), F_SETPIPE_SZ, kStateChunkBytes);
  ASSIGN_OR_RETURN(const auto child, Child::Start("the collect command", recorder.collect,
                                                  Environment(recorder), UniqueFd(ends[1]).get()));
  const auto deadline = SteadyClock::now() + recorder.timeout;
  const Status late = Failure("the collect command ran for over its timeout ({})",
                              FormatDuration(recorder.timeout));
  std::string buffer(kStateChunkBytes, '\0');
  DescriptorWait wait;
  RETURN_IF_ERROR(wait.Watch(child->fd(), [] { return true; }));
  RETURN_IF_ERROR(wait.Watch(output.get(), [&]() -> StatusOr<bool> {
    const ssize_t size = read(output.get(), buffer.data(), buffer.size());
    if (size < 0 && errno != EAGAIN) return ErrnoError("cannot read from the collect command");
    if (size > 0) RETURN_IF_ERROR(sink({buffer.data(), static_cast<size_t>(size)}));
    return size == 0;
  }));
  RETURN_IF_ERROR(wait.Run(2, deadline, late, stop));
  return child->Finish();
}

Path CommandSave::WorkFolder(const CommandRecorderSettings& recorder) const {
  return WorkFolders(settings_) / recorder.name;
}

std::vector<std::string> CommandSave::Environment(const CommandRecorderSettings& recorder) const {
  return {"PATH=" + SearchPath(),
          "BEAVER_SNAPSHOT=" + SnapshotLabel(order_.group_name, order_.sid.value()),
          "BEAVER_GROUP=" + order_.group_name,
          "BEAVER_SID=" + std::to_string(order_.sid.value()),
          "BEAVER_BACKEND=" + settings_.member.name,
          "BEAVER_RECORDER=" + recorder.name,
          "BEAVER_WORK_DIR=" + WorkFolder(recorder).native()};
}

}  // namespace beaver::backend
