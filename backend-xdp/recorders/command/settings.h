#pragma once

#include "backend-xdp/hold/packet_hold.h"
#include "backend-xdp/recorders/recorder.h"
#include "common/subprocess.h"

namespace beaver::backend {

// One entry of kind "command".
struct CommandRecorderSettings {
  // Whether it has nothing but a cut that starts at the cut, and a collect.
  bool IsPlain() const { return !NeedsPreparing() && restore.empty(); }
  bool NeedsPreparing() const { return !prepare.empty() || !cleanup.empty() || early_cut; }

  std::string name;
  // All but `cut` and `collect` may be empty.
  Command prepare;
  Command cut;
  Command collect;
  Command cleanup;
  Command check_restore;
  Command restore;
  Command confirm_restore;
  bool early_cut = false;
  PacketHold::Limits hold;
  Nanos timeout = 10min;
};

// All the entries of kind "command".
class CommandSettings : public RecorderSettings {
 public:
  std::string Add(const Entry& entry) override;
  std::optional<Status> Try(const std::string& name, const Settings& settings,
                            const std::stop_token& stop) const override;
  StatusOr<std::unique_ptr<Recorder>> Open(const RecorderContext& context) const override;

 private:
  std::vector<CommandRecorderSettings> recorders_;
};

inline Path WorkFolders(const Settings& settings) { return settings.member.run_dir / "recorders"; }

}  // namespace beaver::backend
