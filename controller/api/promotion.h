#pragma once

#include <functional>
#include <optional>

#include "beaver/v1/standby.pb.h"
#include "controller/runtime/runtime.h"

namespace beaver::controller {

Status NotPaired(const std::string& group);

// The steps of one "promote" or "switchover", on the thread of its call. Each step is saved before
// it takes effect, so the same request finishes one that was interrupted.
class Promotion {
 public:
  Promotion(Runtime& runtime, const v1::PromoteRequest& request, std::function<bool()> caller_gone)
      : runtime_(runtime), request_(request), caller_gone_(std::move(caller_gone)) {}

  StatusOr<v1::PromoteReport> Run();

 private:
  // A cut that every shard has.
  struct CommonCut {
    uint64_t sid = 0;
    int64_t time_ns = 0;    // The earliest that a shard gives.
    uint64_t handover = 0;  // If all give the same.
  };
  using Condition = std::function<StatusOr<bool>(const Group&)>;
  // Returns what a shard is waiting for, or nothing if it is done.
  using ShardCondition = std::function<std::optional<std::string>(const v1::ShardReport&)>;

  Status RunClaimed();
  Status Force();
  Status Begin();
  Status HandOver();
  StatusOr<CommonCut> AwaitLastCut();
  Status Finish();
  void Describe(const CommonCut& cut);

  // Fails with NOT_FOUND if there is none.
  StatusOr<CommonCut> FindCut(uint64_t highest, int64_t latest_ns);
  StatusOr<std::map<std::string, v1::CutAnswer>> AskShards(const v1::CutQuestion& question);
  Status AwaitShards(const ShardCondition& waits_for);
  void PauseWatermark(bool paused);

  // Fails if the site's state is no longer the one last seen.
  Status Save(const v1::SiteState& next);
  Status Await(const Condition& condition, Nanos limit);

  Runtime& runtime_;
  const v1::PromoteRequest& request_;
  const std::function<bool()> caller_gone_;
  v1::SiteState site_;
  v1::PromoteReport report_;
};

}  // namespace beaver::controller
