#include "backend-xdp/host/host_findings.h"

#include <netinet/in.h>

#include "backend-xdp/host/host_network.h"
#include "common/model/names.h"
#include "common/model/services_file.h"
#include "proto/wire/datagram.h"

namespace beaver::backend {
namespace {

v1::IgnoreRule RuleFor(const BypassSource& source) {
  v1::IgnoreRule rule;
  const int protocol = source.protocol == IPPROTO_ICMPV6 ? int{IPPROTO_ICMP} : source.protocol;
  if (v1::Protocol_IsValid(protocol)) rule.set_protocol(static_cast<v1::Protocol>(protocol));
  rule.set_port(source.port);
  rule.set_remote_port(source.remote_port);
  rule.set_from(source.address.ToString());
  return rule;
}

std::string RemedyFor(const BypassSource& source) {
  if (source.kind == BEAVER_BYPASS_UNSTAMPED && source.address == IpAddress()) {
    return "they are not IP; keep such frames off the watched interfaces";
  }
  if (source.kind == BEAVER_BYPASS_UNSTAMPED && source.remote_port != 0) {
    return fmt::format(
        "they look like answers to this backend's own requests: list {} in the group's outbound, "
        "so that they "
        "return through an SLB or, if they cannot carry a message to the service, add {{{}}} to "
        "its also_ignore list",
        source.address.ToString(), FormatEntry(RuleFor(source)));
  }
  if (source.kind == BEAVER_BYPASS_UNSTAMPED) {
    return fmt::format(
        "send them through a VIP or, if they cannot carry a message to the service, "
        "add {{{}}} to the group's also_ignore list",
        FormatEntry(RuleFor(source)));
  }
  if (source.kind == BEAVER_BYPASS_MALFORMED) return "find out what sends them";
  return "this is normal around a restart; if it goes on, see that all SLBs and backends reach the "
         "controller";
}

}  // namespace

void CheckReversePathFilter(const std::string& interface, Findings& findings) {
  constexpr int kStrict = 1;
  if (std::max(ReadIpv4Sysctl("all", "rp_filter"), ReadIpv4Sysctl(interface, "rp_filter")) !=
      kStrict)
    return;
  AddFinding(
      findings, v1::SEVERITY_PROBLEM, "rp_filter",
      fmt::format("rp_filter is strict on {}, so the kernel drops an unwrapped packet unless "
                  "the route back to its client leaves there",
                  interface),
      fmt::format("sysctl -w net/ipv4/conf/{}/rp_filter=2", interface));
}

void NoteHiddenVlan(const std::string& device, const std::string& vlan, Findings& findings) {
  AddFinding(
      findings, v1::SEVERITY_ADVICE, "nic",
      fmt::format("{} is ignored, but {} hides VLAN tags from XDP, so its packets can be a "
                  "bypass",
                  vlan, device),
      fmt::format("cover them with the group's also_ignore list or, if the backend's address is "
                  "on a VLAN, name that in interfaces and ignore {}",
                  device));
}

void ListBypassSources(const Datapath& datapath, Findings& findings) {
  constexpr size_t kShown = 5;
  std::vector<BypassSource> sources = datapath.BypassSources();
  const KernelTime now = sources.empty() ? KernelTime() : datapath.Now();
  std::erase_if(sources, [&](const BypassSource& source) { return now - source.last > 1min; });
  std::ranges::sort(sources, std::greater(), &BypassSource::packets);
  sources.resize(std::min(sources.size(), kShown));
  for (const BypassSource& source : sources) {
    AddFinding(findings, v1::SEVERITY_PROBLEM, "bypass",
               fmt::format("{} packet(s) from {} were a bypass ({}), the last {} ago",
                           source.packets, source.address.ToString(), BypassName(source.kind),
                           FormatDuration(now - source.last)),
               RemedyFor(source));
  }
}

}  // namespace beaver::backend
