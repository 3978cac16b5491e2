#pragma once

#include "backend-xdp/recorders/recorder.h"

namespace beaver::backend {

using RecorderSettingsList = std::vector<std::unique_ptr<const RecorderSettings>>;

// The recorders of every kind, as one. Use it on the loop only.
class RecorderSet final : public Recorder {
 public:
  Status Open(const RecorderSettingsList& kinds, const RecorderContext& context);

  void Introduce(v1::Hello& hello) const override;
  bool NeedsPreparing(const Order& order) const override;
  void Prepare(const Order& order, const EventLoop::Task& done) override;
  Arming Arm(const Order& order) override;
  void Record(const GroupParams& params, SnapshotId sid) override;
  std::shared_ptr<Loader> LoaderOf(const std::string& name) override;
  void FollowSite(const std::optional<shipping::ShardPlan>& plan) override;
  shipping::Shard* shard() override;
  void NoteRestart() override;
  void Check() override;
  std::string Problem() const override;
  void Examine(Findings& findings) const override;

 private:
  std::vector<std::unique_ptr<Recorder>> kinds_;
};

}  // namespace beaver::backend
