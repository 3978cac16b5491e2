// What a lab consists of, and the names and addresses that follow. docs/lab.md has the picture.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/clock.h"
#include "common/files.h"

namespace beaver::lab {

inline constexpr const char* kVip = "203.0.113.10";
inline constexpr const char* kVipSubnet = "203.0.113.0/24";
inline constexpr const char* kVip6 = "2001:db8:100::10";
inline constexpr const char* kVip6Subnet = "2001:db8:100::/64";
inline constexpr const char* kStandbyVip = "203.0.113.20";
inline constexpr const char* kStandbyVip6 = "2001:db8:100::20";
inline constexpr const char* kGroup = "web";
inline constexpr int kMaxControllers = 7;
inline constexpr int kMaxSlbs = 64;
inline constexpr int kMaxLabBackends = 200;

// A /24 and a /64, on which the router is host 1.
struct Net {
  const char* v4;
  const char* v6;
  // Its twin at the standby site.
  const char* standby_v4;
  const char* standby_v6;
};
inline constexpr Net kSlbNet{"198.18.0", "2001:db8", "198.18.4", "2001:db8:4"};
inline constexpr Net kBackendNet{"198.18.1", "2001:db8:1", "198.18.5", "2001:db8:5"};
inline constexpr Net kControlNet{"198.18.2", "2001:db8:2", "198.18.6", "2001:db8:6"};
inline constexpr Net kClientNet{"198.19.0", "2001:db8:19"};

struct Host {
  enum class Kind : uint8_t { kClient, kRouter, kController, kSlb, kBackend, kEtcd };

  std::string Name() const;
  Host Partner() const { return {kind, index, !standby}; }
  // On `net`, which for an SLB may be its data or its control network.
  std::string Address(const Net& net, bool ipv6 = false) const;

  // How far ahead an SLB's monotonic clocks are, with offset_clocks.
  std::chrono::seconds ClockOffset() const { return (index + 1) * 1000s; }

  Kind kind;
  int index = 0;
  bool standby = false;  // The site that it is at.
};

struct Spec {
  static StatusOr<Spec> Load(const std::string& name);
  Status Save() const;
  Status Check() const;

  // A spec describes one site, at first the primary. These give the others.
  Spec SiteOf(const Host& host) const;
  std::vector<Spec> Sites() const;
  Host Router() const { return {Host::Kind::kRouter, 0, at_standby}; }
  const char* Vip() const { return at_standby ? kStandbyVip : kVip; }
  const char* Vip6() const { return at_standby ? kStandbyVip6 : kVip6; }

  std::vector<Host> AllHosts() const;  // Of both sites, as for FindHost.
  std::vector<Host> Hosts() const;
  std::vector<Host> Hosts(Host::Kind kind) const;
  StatusOr<Host> FindHost(const std::string& host) const;
  std::string Namespace(const Host& host) const;
  Path Folder() const;
  Path Folder(const Host& host) const { return Folder() / host.Name(); }
  bool NeedsCalibration() const { return client_delay == 0ns && !tau_min; }
  Nanos TauMin() const { return tau_min.value_or(2 * client_delay); }

  std::string name = "default";
  int controllers = 1;  // With more, there is an etcd too.
  int slbs = 2;
  int backends = 3;
  std::string app = "nginx";
  std::string pmd = "af_xdp";
  std::string xdp_mode = "auto";
  Nanos client_delay = 500us;
  std::optional<Nanos> tau_min;
  Nanos slow_slb_delay{};      // Each way, on the last SLB's control link.
  bool offset_clocks = false;  // Gives each SLB a time namespace.
  bool ipv6_backends = false;
  int mtu = 1500;
  bool bgp = false;                 // The router learns the VIPs from the SLBs, through BIRD.
  bool insecure = false;            // No TLS.
  std::string recorders;            // YAML entries for each backend, beside the kernel recorder.
  std::vector<std::string> limits;  // YAML entries for the group, with or without their braces.
  bool standby = false;             // There is a second site.
  Nanos wan_delay = 13ms;           // Each way, between the sites' backends.
  Nanos cut_interval = 0ns;         // Zero for the default. It counts only while the lab is made.
  bool at_standby = false;
  std::string app_recorder;  // The name of one that `recorders` has.
  Path programs;             // The folder with Beaver's binaries.
  Nanos timeout = 30s;       // For hosts to become ready.
};

// $BEAVER_LAB_DIR, or /var/lib/beaver-lab. Each lab has a folder in it.
Path LabsFolder();

}  // namespace beaver::lab
