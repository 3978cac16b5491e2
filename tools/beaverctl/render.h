// The API's messages as text for people.
#pragma once

#include <string>

#include "beaver/v1/admin.pb.h"

namespace beaver::ctl {

std::string RenderStatus(const v1::FleetStatus& status, bool all_counters);
std::string RenderChanges(const v1::ApplyConfigResponse& response);

// `in_full` gives each client a row, and lists every counter.
std::string RenderSnapshot(const v1::Snapshot& snapshot, bool in_full);
std::string RenderDiff(const v1::SnapshotDiff& diff);
std::string RenderList(const v1::ListSnapshotsResponse& list);
// "web/42 rejected (bypass): ...", with no newline.
std::string RenderVerdict(const v1::Snapshot& snapshot);

std::string RenderDiagnosis(const v1::Diagnosis& diagnosis);
std::string RenderTrace(const v1::TraceResponse& response);
std::string RenderLimits(const v1::FleetLimits& limits);
std::string RenderStandby(const v1::StandbyStatus& status);
std::string RenderPromotion(const v1::PromoteReport& report);
std::string RenderWatch(const v1::WatchSummary& summary);
std::string RenderCalibration(const v1::Calibration& calibration);

}  // namespace beaver::ctl
