#pragma once

#include "backend-xdp/hold/packet_hold.h"
#include "backend-xdp/recorders/recorder.h"
#include "common/subprocess.h"

namespace beaver::backend {

// One entry of kind "command".
struct CommandRecorderSettings {
  std::string name;
  Command cut;
  Command collect;
  PacketHold::Limits hold;
  Nanos timeout = 10min;
};

// All the entries of kind "command".
class CommandSettings : public RecorderSettings {
 public:
  std::string Add(const Entry& entry) override;
  StatusOr<std::unique_ptr<Recorder>> Open(const RecorderContext& context) const override;

 private:
  std::vector<CommandRecorderSettings> recorders_;
};

inline Path WorkFolders(const Settings& settings) { return settings.member.run_dir / "recorders"; }

}  // namespace beaver::backend
