#include "backend-xdp/recorders/kernel/settings.h"

#include "backend-xdp/recorders/kernel/kernel_recorder.h"

namespace beaver::backend {

std::string KernelSettings::Add(const Entry& entry) {
  entry.keys.ExpectKeys({"kind", "max_rows", "by_client"});
  wanted_ = true;
  if (const auto rows = entry.keys.Find("max_rows")) max_rows_ = rows->Integer(1, 1'000'000);
  if (const auto by_client = entry.keys.Find("by_client")) by_client_ = by_client->Boolean();
  return KernelRecorder::kName;
}

void KernelSettings::Configure(Datapath::Options& options) const {
  if (!wanted_) return;
  // Each row can be in the map twice: under the id being recorded, and under the new one.
  options.count_rows = 2 * max_rows_;
  options.count_by_client = by_client_;
}

std::optional<Status> KernelSettings::Try(const std::string& name, const Settings& /*settings*/,
                                          const std::stop_token& /*stop*/) const {
  if (name != KernelRecorder::kName) return std::nullopt;
  return Failure("the kernel recorder runs within the agent, and has no commands to try");
}

StatusOr<std::unique_ptr<Recorder>> KernelSettings::Open(const RecorderContext& context) const {
  return std::make_unique<KernelRecorder>(context,
                                          wanted_ ? std::optional(max_rows_) : std::nullopt);
}

}  // namespace beaver::backend
