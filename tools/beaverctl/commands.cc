#include "tools/beaverctl/commands.h"

#include "common/daemon.h"
#include "proto/services_file.h"
#include "tools/beaverctl/counter_state.h"
#include "tools/beaverctl/export.h"
#include "tools/beaverctl/json.h"
#include "tools/beaverctl/render.h"

namespace beaver::ctl {
namespace {

template <typename Response, typename Renderer>
int Print(const Context& context, const StatusOr<Response>& response, Renderer render) {
  if (!response.ok()) return ExitWith(response.status());
  const std::string text = context.json ? ToJson(*response) : render(*response);
  return ExitWith(WriteAll(STDOUT_FILENO, text, "the output"));
}

}  // namespace

int ShowStatus(const Context& context, bool all_counters) {
  return Print(context, context.client.GetStatus(),
               [&](const auto& status) { return RenderStatus(status, all_counters); });
}

int ShowConfig(const Context& context) {
  return Print(context, context.client.GetConfig(), FormatServices);
}

int ApplyConfig(const Context& context, const Path& file, bool dry_run) {
  const bool piped = file == "-";
  const StatusOr<std::string> text = ReadFile(piped ? "/dev/stdin" : file);
  if (!text.ok()) return ExitWith(text.status());
  v1::ApplyConfigRequest request;
  request.set_yaml(*text);
  request.set_file_name(piped ? "stdin" : file.native());
  request.set_dry_run(dry_run);
  return Print(context, context.client.ApplyConfig(request), RenderChanges);
}

int TakeSnapshot(const Context& context, const v1::TakeSnapshotRequest& request, int tries) {
  const StatusOr<v1::Snapshot> snapshot =
      context.client.TakeSnapshotWithRetries(request, tries, [&](const v1::Snapshot& rejected) {
        if (!context.json) fmt::print(stderr, "{}; trying again\n", RenderVerdict(rejected));
      });
  const int code =
      Print(context, snapshot, [](const auto& taken) { return RenderSnapshot(taken, false); });
  return code == kExitDone && snapshot->verdict() != v1::VERDICT_ACCEPTED ? kExitRejected : code;
}

int ListSnapshots(const Context& context, const v1::ListSnapshotsRequest& request) {
  return Print(context, context.client.ListSnapshots(request), RenderList);
}

int ShowSnapshot(const Context& context, const std::string& id, bool in_full) {
  return Print(context, context.client.GetSnapshot(id),
               [&](const auto& snapshot) { return RenderSnapshot(snapshot, in_full); });
}

int ExportSnapshot(const Context& context, const std::string& id, const Path& folder) {
  return Print(context, Export(context.client, id, folder), [&](const v1::Snapshot& snapshot) {
    return fmt::format("Exported {} to {}, and verified it.\n", snapshot.id(), folder.native());
  });
}

int DeleteSnapshot(const Context& context, const std::string& id) {
  return Print(context, context.client.DeleteSnapshot(id), [](const v1::Snapshot& snapshot) {
    return fmt::format("Deleted {}.\n", snapshot.id());
  });
}

int DiffSnapshots(const Context& context, const std::string& from, const std::string& to) {
  const auto diff = [&]() -> StatusOr<v1::SnapshotDiff> {
    ASSIGN_OR_RETURN(const v1::Snapshot before, context.client.GetAccepted(from));
    ASSIGN_OR_RETURN(const v1::Snapshot after, context.client.GetAccepted(to));
    return Diff(before, after);
  };
  return Print(context, diff(), RenderDiff);
}

}  // namespace beaver::ctl
