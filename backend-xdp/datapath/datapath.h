// The loaded BPF programs, and the agent's view of their maps.
#pragma once

#include <map>
#include <memory>
#include <set>
#include <span>

#include "backend-xdp/bpf/layout.h"
#include "backend-xdp/datapath/limit_maps.h"
#include "backend-xdp/datapath/plan_maps.h"
#include "backend-xdp/libbeaver/wire.h"
#include "backend-xdp/protocol/seen_bypass.h"

struct beaver_bpf;
struct ring_buffer;

namespace beaver::backend {

struct BypassSource {
  IpAddress address;
  beaver_bypass kind;
  uint8_t protocol;
  uint16_t port;  // Only the lower of the two is set.
  uint16_t remote_port;
  uint64_t packets;
  KernelTime last;
};

// Traffic that arrived for one service from one client while the backend's id was `sid`.
struct CountedTraffic {
  SnapshotId sid;
  ServiceKey service;
  IpAddress client;
  beaver_count count;
};

// What the programs must know of the host's devices, by their indexes.
struct DeviceRules {
  // Each is a device and a VLAN on it, or zero. Their packets are no bypass, and never wait.
  std::set<std::pair<uint32_t, uint32_t>> ignored;
  // The VLAN tags that a frame needs when native XDP sends it back, outermost first.
  std::map<uint32_t, std::vector<uint32_t>> wire_tags;
  std::set<MacAddress> own_macs;  // Frames from these are no bypass.
  bool verify_checksums = false;
  bool has_vlans = false;  // The tc program is on a VLAN, and on the device beneath it too.
};

class Datapath {
 public:
  struct Options {
    uint16_t control_port = 0;
    uint32_t count_rows = 0;  // Zero turns counting off.
    bool count_by_client = true;
    uint16_t metrics_port = 0;  // If other hosts can reach it.
    uint16_t log_port = 0;
    // An earlier agent's XDP program. The id and the translations that it holds carry over.
    int predecessor = -1;
  };

  static StatusOr<std::unique_ptr<Datapath>> Load(const Options& options);
  Datapath(const Datapath&) = delete;
  Datapath& operator=(const Datapath&) = delete;
  ~Datapath();

  // When it returns, every packet is judged by `plan`, and the id is at least its opening one.
  Status Configure(const HostPlan& plan, uint32_t mtu);

  Status SetDevices(const DeviceRules& rules);
  // A device whose driver has hidden a frame's headers from XDP since the last call, or zero.
  int TakeSplittingDevice();

  SnapshotId sid() const;
  Status RaiseSid(SnapshotId sid);

  // The first is readable after a packet has raised the id, and the second when a good part of the
  // room for counts has been used, or there is a splitting device. Both stay so, and cost packets
  // next to nothing, until cleared.
  int cut_fd() const;
  int filling_fd() const;
  void ClearSignals();

  // Waits for the packets that are in the XDP program now. Those that follow see the current id.
  void Quiesce() const;

  // Removes and returns what was counted under ids below `sid`. Requires a Quiesce since the id
  // reached `sid`.
  StatusOr<std::vector<CountedTraffic>> TakeCountsBelow(SnapshotId sid);
  bool LostCountSince(SnapshotId sid) const;

  std::optional<SeenBypass> LastBypass() const;
  KernelTime Now() const;

  std::map<std::string, uint64_t> ReadCounters(bool zeros_too = false) const;
  std::map<IpAddress, beaver_traffic> ReadVipTraffic() const;
  std::vector<BypassSource> BypassSources() const;

  LimitMaps limit_maps();

  int ingress_fd() const;
  int egress_fd() const;
  int hold_fd() const;
  beaver_hold& hold();
  int log_hold_fd() const;
  beaver_log_hold& log_hold();
  std::span<beaver_audit> audits() { return audits_; }

  // For libbeaver: a descriptor to map the id through, read-only, and which recorders should save
  // for which ids.
  int page_fd() const;
  Status SetWanted(IdRun ids, uint64_t recorder_mask);

 private:
  Datapath() = default;

  Status LoadPrograms(const Options& options);
  Status MapState();
  Status Inherit(int program);

  beaver_bpf* bpf_ = nullptr;
  ring_buffer* cuts_ = nullptr;
  ring_buffer* filling_ = nullptr;
  wire::SharedPage* page_ = nullptr;
  std::span<beaver_cpu> cpus_;
  std::span<beaver_audit> audits_;
  beaver_limiting* limiting_ = nullptr;
  uint64_t map_rows_taken_ = 0;
  bool inherited_page_ = false;
  PlanMaps plan_maps_;
  MirroredMap<beaver_way_in, uint32_t> ignored_;
  MirroredMap<uint64_t, uint32_t> own_macs_;
  MirroredMap<uint32_t, beaver_tags> wire_tags_;
};

}  // namespace beaver::backend
