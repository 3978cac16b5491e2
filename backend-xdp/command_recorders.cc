#include "backend-xdp/command_recorders.h"

namespace beaver::backend {
namespace {

// The controller can have a save's result, and send the next order, just before the save has ended.
constexpr Nanos kTidyingTime = 200ms;

}  // namespace

std::vector<v1::RecorderResult> CommandRecorders::Arm(const Order& order) {
  armed_.reset();
  std::vector<const CommandRecorderSettings*> wanted;
  for (const CommandRecorderSettings& recorder : settings_.command_recorders) {
    if (order.recorders.contains(recorder.name)) wanted.push_back(&recorder);
  }
  if (wanted.empty()) return {};
  const std::string& first = wanted.front()->name;
  if (holding_ || (job_ && !job_->EndsWithin(kTidyingTime))) {
    return {FailedResult(first, Failure("its previous save is still running"))};
  }
  auto save = CommandSave::Prepare(settings_, datapath_, order, std::move(wanted));
  if (!save.ok()) return {FailedResult(first, save.status())};
  armed_ = *std::move(save);
  return {};
}

void CommandRecorders::OnCut(SnapshotId sid) {
  if (!armed_ || sid < armed_->sid()) return;
  holding_ = true;
  job_.emplace([this, pending = std::move(armed_)](const std::stop_token& stop) mutable {
    const std::unique_ptr<CommandSave> save = std::move(pending);  // So that it ends with the job.
    save->Cut(stop);
    loop_.Post([this] {
      holding_ = false;
      on_released_();
    });
    save->Collect(sender_, stop);
  });
}

}  // namespace beaver::backend
