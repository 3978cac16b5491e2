#pragma once

#include "backend-xdp/recorders/log/logged_service.h"
#include "backend-xdp/recorders/log/settings.h"

namespace beaver::backend {

// Notes where the shard's log stands at each cut, for the Shard to ship. It has no part in a
// snapshot's state, so the controller neither arms it nor waits for it. Use it on the loop only.
class LogRecorder : public Recorder {
 public:
  // With no `settings`, it does nothing.
  static StatusOr<std::unique_ptr<Recorder>> Open(const RecorderContext& context,
                                                  const LogRecorderSettings* settings);

  void Introduce(v1::Hello& /*hello*/) const override {}
  Arming Arm(const Order& order) override;
  void Record(const GroupParams& params, SnapshotId sid) override;
  void FollowSite(const std::optional<shipping::ShardPlan>& plan) override;
  shipping::Shard* shard() override { return shard_.get(); }
  void Check() override;
  void Examine(Findings& findings) const override;

 private:
  explicit LogRecorder(Datapath& datapath) : datapath_(datapath) {}

  Status Start(const RecorderContext& context, const LogRecorderSettings& settings);
  void Note(StatusOr<shipping::NotedCut> cut);

  Datapath& datapath_;
  std::shared_ptr<CredentialsFile> credentials_;
  std::unique_ptr<LoggedService> service_;
  std::unique_ptr<shipping::Shard> shard_;  // Its threads use the service.
  // The switchover that the backend is fenced for, and its id by then.
  uint64_t handover_ = 0;
  SnapshotId fenced_at_;
};

}  // namespace beaver::backend
