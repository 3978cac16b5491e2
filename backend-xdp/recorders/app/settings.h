#pragma once

#include "backend-xdp/recorders/program_socket.h"
#include "backend-xdp/recorders/recorder.h"

namespace beaver::backend {

// One entry of kind "app".
struct AppRecorderSettings {
  // Its names in a snapshot, one for each process.
  std::vector<std::string> Slots() const;

  std::string name;
  size_t processes = 1;
  Nanos timeout = 30s;
  Nanos handler_timeout = 1s;
  bool restore = false;
};

// All the entries of kind "app".
class AppSettings : public RecorderSettings {
 public:
  std::string Add(const Entry& entry) override;
  std::optional<Status> Try(const std::string& name, const Settings& settings,
                            const std::stop_token& stop) const override;
  StatusOr<std::unique_ptr<Recorder>> Open(const RecorderContext& context) const override;

 private:
  std::vector<AppRecorderSettings> recorders_;
};

}  // namespace beaver::backend
