// The backend's own file. docs/configuration.md describes it.
#pragma once

#include <optional>

#include "backend-xdp/devices/device_stack.h"
#include "backend-xdp/devices/xdp_hook.h"
#include "backend-xdp/hold/packet_hold.h"
#include "common/member/member_settings.h"
#include "common/subprocess.h"

namespace beaver::backend {

inline constexpr const char* kKernelRecorderName = "kernel";

struct KernelRecorderSettings {
  uint32_t max_rows = 65536;
  bool by_client = true;
};

struct AppRecorderSettings {
  // Its names in a snapshot, one for each process.
  std::vector<std::string> Slots() const;

  std::string name;
  size_t processes = 1;
  Nanos timeout = 30s;
  Nanos handler_timeout = 1s;
};

struct CommandRecorderSettings {
  std::string name;
  Command cut;
  Command collect;
  PacketHold::Limits hold;
  Nanos timeout = 10min;
};

struct Settings {
  static StatusOr<Settings> Read(const Path& path);

  Path AppSocket() const { return member.run_dir / Path(wire::kDefaultSocket).filename(); }
  Path WorkFolders() const { return member.run_dir / "recorders"; }

  MemberSettings member;
  DeviceChoice interfaces;
  XdpMode xdp_mode = XdpMode::kAuto;
  bool tune_nics = true;
  std::optional<KernelRecorderSettings> kernel_recorder = KernelRecorderSettings();
  std::vector<AppRecorderSettings> app_recorders;
  std::vector<CommandRecorderSettings> command_recorders;
  std::string socket_group;
};

}  // namespace beaver::backend
