#pragma once

#include "backend-xdp/recorders/recorder.h"

namespace beaver::backend {

// The entry of kind "kernel", if there is one.
class KernelSettings : public RecorderSettings {
 public:
  std::string Add(const Entry& entry) override;
  void AddDefault() override { wanted_ = true; }
  void Configure(Datapath::Options& options) const override;
  std::optional<Status> Try(const std::string& name, const Settings& settings,
                            const std::stop_token& stop) const override;
  StatusOr<std::unique_ptr<Recorder>> Open(const RecorderContext& context) const override;

 private:
  bool wanted_ = false;
  uint32_t max_rows_ = 65536;
  bool by_client_ = true;
};

}  // namespace beaver::backend
