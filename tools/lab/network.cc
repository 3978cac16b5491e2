#include "tools/lab/network.h"

#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <sys/ioctl.h>

#include <map>

#include "tools/lab/namespaces.h"

namespace beaver::lab {
namespace {

// Between the sites' routers. Only the backends' streams take the second, which has the delay.
constexpr Net kDirectNet{"198.18.8", "2001:db8:8"};
constexpr Net kWanNet{"198.18.9", "2001:db8:9"};

struct Segment {
  const char* bridge;
  Net net;
};
constexpr Segment kSlbSegment{"slbs", kSlbNet};
constexpr Segment kBackendSegment{"backends", kBackendNet};
constexpr Segment kControlSegment{"control", kControlNet};
constexpr Segment kClientSegment{"outside", kClientNet};

const Segment& SegmentOfEth0(const Host& host) {
  if (host.kind == Host::Kind::kClient) return kClientSegment;
  return host.kind == Host::Kind::kBackend ? kBackendSegment : kControlSegment;
}

// On its site's router. The names of the standby's hosts would be too long.
std::string RouterPort(const Host& host) { return Host{host.kind, host.index}.Name(); }
std::string DataPort(const Host& slb) { return RouterPort(slb) + "-data"; }

Status Ip(const std::string& name_space, const std::string& script) {
  return RunChecked({"ip", "-n", name_space, "-batch", "-"}, script);
}

// Before any link exists, so that each one starts from these defaults.
Status SetSysctls(const Host& host) {
  // Loose reverse-path filtering is what systemd sets on real hosts.
  const char* rp_filter = host.kind == Host::Kind::kBackend ? "2" : "0";
  const bool router = host.kind == Host::Kind::kRouter;
  std::map<std::string, std::string> settings = {{"ipv4/ip_forward", router ? "1" : "0"}};
  for (const std::string scope : {"all", "default"}) {
    settings["ipv4/conf/" + scope + "/rp_filter"] = rp_filter;
    settings["ipv4/conf/" + scope + "/send_redirects"] = "0";
    settings["ipv6/conf/" + scope + "/forwarding"] = router ? "1" : "0";
    settings["ipv6/conf/" + scope + "/accept_dad"] = "0";
    settings["ipv6/conf/" + scope + "/accept_ra"] = "0";
  }
  if (router) {
    // The 5-tuple itself. Policy 1 would take the sending socket's random hash across a veth.
    for (const std::string family : {"ipv4", "ipv6"}) {
      settings[family + "/fib_multipath_hash_policy"] = "3";
      settings[family + "/fib_multipath_hash_fields"] = "0x37";
    }
  }
  for (const auto& [key, value] : settings)
    RETURN_IF_ERROR(WriteFile("/proc/sys/net/" + key, value));
  return OkStatus();
}

Status SetFeature(const std::string& interface, uint32_t command, bool on) {
  const UniqueFd fd(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  ethtool_value value{.cmd = command, .data = on ? 1U : 0U};
  ifreq request{};
  interface.copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_data = reinterpret_cast<char*>(&value);
  if (ioctl(fd.get(), SIOCETHTOOL, &request) == 0) return OkStatus();
  return ErrnoError("cannot set the offloads of {}", interface);
}

Status SetOffloads(const Spec& spec) {
  // A veth passes checksums unfinished and frames unsegmented, which a DPDK port would see as is.
  for (const Host& slb : spec.Hosts(Host::Kind::kSlb))
    RETURN_IF_ERROR(SetFeature(DataPort(slb), ETHTOOL_STXCSUM, false));
  // A veth takes frames from its peer's XDP_TX only with GRO on.
  for (const Host& backend : spec.Hosts(Host::Kind::kBackend))
    RETURN_IF_ERROR(SetFeature(RouterPort(backend), ETHTOOL_SGRO, true));
  return OkStatus();
}

std::string AddressScript(const Host& host, const Net& net, const char* device) {
  return fmt::format("address add {1}/24 dev {0}\naddress add {2}/64 dev {0} nodad\n", device,
                     host.Address(net), host.Address(net, true));
}

bool IsDelayed(const Spec& spec, const Host& host) {
  return std::ranges::any_of(
      DelayedLinks(spec), [&](const DelayedLink& link) { return link.host.Name() == host.Name(); });
}

std::string TapScript(const std::string& name) {
  return fmt::format("tuntap add {0} mode tap\nlink set {0} txqueuelen 10000\n", name);
}

std::string RouterScript(const Spec& spec) {
  std::string script = "link set lo up\n";
  for (const Segment& segment : {kSlbSegment, kBackendSegment, kControlSegment, kClientSegment}) {
    if (segment.net.standby_v4 == nullptr && spec.at_standby) continue;
    script += fmt::format("link add {} up type bridge mcast_snooping 0\n", segment.bridge);
    script += AddressScript(spec.Router(), segment.net, segment.bridge);
  }
  const auto plug = [&](const Host& host, const std::string& port, const char* far_end,
                        const Segment& segment, bool delayed) {
    script += delayed ? TapScript(port)
                      : fmt::format("link add {} type veth peer name {} netns {}\n", port, far_end,
                                    spec.Namespace(host));
    script += fmt::format("link set {} mtu {} addrgenmode none\nlink set {} master {} up\n", port,
                          spec.mtu, port, segment.bridge);
  };
  for (const Host& host : spec.Hosts()) {
    if (host.kind == Host::Kind::kRouter) continue;
    plug(host, RouterPort(host), "eth0", SegmentOfEth0(host), IsDelayed(spec, host));
    if (host.kind == Host::Kind::kSlb) {
      plug(host, DataPort(host), kDataInterface, kSlbSegment, false);
    }
  }
  return script;
}

std::string HostScript(const Spec& spec, const Host& host) {
  const Net& net = SegmentOfEth0(host).net;
  std::string script = IsDelayed(spec, host) ? TapScript("eth0") : "";
  script += fmt::format("link set lo up\nlink set eth0 mtu {} up\n", spec.mtu) +
            AddressScript(host, net, "eth0");
  for (const bool ipv6 : {false, true})
    script += fmt::format("route add default via {}\n", spec.Router().Address(net, ipv6));
  if (host.kind == Host::Kind::kSlb) {
    script += fmt::format("link set {0} mtu {1} addrgenmode none\nlink set {0} up\n",
                          kDataInterface, spec.mtu);
  }
  return script;
}

}  // namespace

std::vector<DelayedLink> DelayedLinks(const Spec& spec) {
  if (spec.at_standby) return {};
  std::vector<DelayedLink> links = {{{Host::Kind::kClient}, spec.client_delay},
                                    {{Host::Kind::kSlb, spec.slbs - 1}, spec.slow_slb_delay}};
  if (spec.standby) links.push_back({spec.Router().Partner(), spec.wan_delay, "wan", "wan"});
  std::erase_if(links, [](const DelayedLink& link) { return link.delay == 0ns; });
  return links;
}

namespace {

// One router's ends of both links, and its routes to the other site.
std::string TransitScript(const Spec& site) {
  const bool delayed = site.wan_delay != 0ns;
  const auto end = [&](const Net& net, bool own, bool ipv6) {
    return Host{Host::Kind::kRouter, own == site.at_standby ? 1 : 0}.Address(net, ipv6);
  };
  const Host own{Host::Kind::kRouter, site.at_standby ? 1 : 0};
  std::string script = fmt::format("link set direct mtu {} up\n", site.mtu) +
                       AddressScript(own, kDirectNet, "direct");
  if (delayed)
    script += TapScript("wan") + fmt::format("link set wan mtu {} up\n", site.mtu) +
              AddressScript(own, kWanNet, "wan");
  for (const bool ipv6 : {false, true}) {
    const std::string near = end(kDirectNet, false, ipv6);
    const auto subnet = [&](const Net& net) {
      return Prefix::Parse(site.Router().Partner().Address(net, ipv6) + (ipv6 ? "/64" : "/24"))
          ->Subnet()
          .ToString();
    };
    script += fmt::format("route add {} via {}\n", subnet(kBackendNet),
                          delayed ? end(kWanNet, false, ipv6) : near);
    script += fmt::format("route add {} via {}\n", subnet(kControlNet), near);
    const char* vip = ipv6 ? kStandbyVip6 : kStandbyVip;
    script += fmt::format(
        "route add {} via {}\n",
        site.at_standby ? Host{Host::Kind::kClient}.Address(kClientNet, ipv6) : vip, near);
  }
  return script;
}

Status BuildSite(const Spec& spec) {
  std::string script;
  for (const Host& host : spec.Hosts()) script += "netns add " + spec.Namespace(host) + "\n";
  RETURN_IF_ERROR(RunChecked({"ip", "-batch", "-"}, script));
  for (const Host& host : spec.Hosts()) {
    RETURN_IF_ERROR(InNamespace(spec.Namespace(host), [&] { return SetSysctls(host); }));
  }
  RETURN_IF_ERROR(Ip(spec.Namespace(spec.Router()), RouterScript(spec)));
  for (const Host& host : spec.Hosts()) {
    if (host.kind == Host::Kind::kRouter) continue;
    RETURN_IF_ERROR(Ip(spec.Namespace(host), HostScript(spec, host)));
  }
  return InNamespace(spec.Namespace(spec.Router()), [&] { return SetOffloads(spec); });
}

}  // namespace

Status BuildNetwork(const Spec& spec) {
  for (const Spec& site : spec.Sites()) RETURN_IF_ERROR(BuildSite(site));
  if (!spec.standby) return OkStatus();
  RETURN_IF_ERROR(Ip(spec.Namespace(spec.Router()),
                     fmt::format("link add direct type veth peer name direct netns {}\n",
                                 spec.Namespace(spec.Router().Partner()))));
  for (const Spec& site : spec.Sites())
    RETURN_IF_ERROR(Ip(site.Namespace(site.Router()), TransitScript(site)));
  return OkStatus();
}

// Out of its bridge, a port keeps its carrier, so the host notices nothing.
Status SetPlugged(const Spec& site, const std::vector<Host>& hosts, bool plugged) {
  std::string script;
  for (const Host& host : hosts) {
    if (host.kind == Host::Kind::kRouter || host.kind == Host::Kind::kClient) continue;
    script +=
        fmt::format("link set {} {}\n", RouterPort(host),
                    plugged ? fmt::format("master {}", SegmentOfEth0(host).bridge) : "nomaster");
  }
  return Ip(site.Namespace(site.Router()), script);
}

Status RemoveNetwork(const Spec& spec) {
  std::string script;
  for (const Host& host : spec.AllHosts()) {
    if (NamespaceExists(spec.Namespace(host))) script += "netns del " + spec.Namespace(host) + "\n";
  }
  return RunChecked({"ip", "-force", "-batch", "-"}, script);
}

Status RouteVips(const Spec& spec, const std::vector<Host>& slbs) {
  if (spec.bgp) return OkStatus();
  std::string script;
  for (const bool ipv6 : {false, true}) {
    script += fmt::format("route replace {}{}", slbs.empty() ? "unreachable " : "",
                          ipv6 ? kVip6Subnet : kVipSubnet);
    for (const Host& slb : slbs) script += " nexthop via " + slb.Address(kSlbNet, ipv6);
    script += "\n";
  }
  return Ip(spec.Namespace(spec.Router()), script);
}

Status CheckVipsRouted(const Spec& spec, const Host& slb) {
  for (const bool ipv6 : {false, true}) {
    ASSIGN_OR_RETURN(const Output routes,
                     Run({"ip", "-n", spec.Namespace(spec.Router()), ipv6 ? "-6" : "-4", "route",
                          "show", "proto", "bird"}));
    if (routes.out.find("via " + slb.Address(kSlbNet, ipv6) + " ") == std::string::npos) {
      return Failure("the router has no route to {} by BGP", slb.Name());
    }
  }
  return OkStatus();
}

}  // namespace beaver::lab
