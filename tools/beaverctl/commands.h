// What each beaverctl command does, once its arguments are parsed. Each returns the exit code.
#pragma once

#include "common/files.h"
#include "tools/client/admin_client.h"
#include "tools/client/calibrate.h"

namespace beaver::ctl {

struct Context {
  AdminClient client;
  bool json = false;
};

using Action = std::function<int(const Context&)>;

int ShowStatus(const Context& context, bool all_counters);
int ShowConfig(const Context& context);
int ApplyConfig(const Context& context, const Path& file, bool dry_run, bool yes);
int SetDrained(const Context& context, const std::string& backend, bool drained);
int TraceFlow(const Context& context, const v1::TraceRequest& request);
int ShowLimits(const Context& context, const v1::GetLimitsRequest& request);
int ForgetLimiter(const Context& context, const v1::ForgetLimiterRequest& request);
// Fails if it finds a problem; advice alone is no failure.
int RunDoctor(const Context& context);
int TakeSnapshot(const Context& context, const v1::TakeSnapshotRequest& request, int tries);
// SIGINT and SIGTERM end it, and it still prints its totals.
int WatchSnapshots(const Context& context, const v1::WatchRequest& request);
int CalibrateTauMin(const Context& context, const CalibrationOptions& options);
int ListSnapshots(const Context& context, const v1::ListSnapshotsRequest& request);
int ShowSnapshot(const Context& context, const std::string& id, bool in_full);
int ExportSnapshot(const Context& context, const std::string& id, const Path& folder);
int ReportSnapshot(const Context& context, const std::string& id, const Path& file);
int ReportWatch(const Context& context, const v1::WatchRequest& request, const Path& file);
int DeleteSnapshot(const Context& context, const std::string& id);
int DiffSnapshots(const Context& context, const std::string& from, const std::string& to);

}  // namespace beaver::ctl
