#include "backend-xdp/host/host_network.h"

#include <netlink/route/addr.h>

#include "backend-xdp/bpf/layout.h"

namespace beaver::backend {
namespace {

constexpr const char* kVipLabel = "lo:beaver";

Path Ipv4Sysctl(const std::string& interface, const char* name) {
  return Path("/proc/sys/net/ipv4/conf") / interface / name;
}

StatusOr<std::vector<Netlink<rtnl_addr>>> ListAddresses(nl_sock* socket) {
  return Dump<rtnl_addr>("addresses",
                         [&](nl_cache** cache) { return rtnl_addr_alloc_cache(socket, cache); });
}

IpAddress AddressOf(rtnl_addr* entry) {
  return FromNetlink(rtnl_addr_get_local(entry), rtnl_addr_get_family(entry)).address;
}

// Neither kind is ever chosen as a source by default.
Netlink<rtnl_addr> NewVip(const IpAddress& vip) {
  Netlink<rtnl_addr> entry(rtnl_addr_alloc());
  rtnl_addr_set_ifindex(entry.get(), BEAVER_LOOPBACK_DEVICE);
  rtnl_addr_set_local(entry.get(), ToNetlink(vip).get());
  if (vip.is_v4()) {
    rtnl_addr_set_label(entry.get(), kVipLabel);
    rtnl_addr_set_scope(entry.get(), RT_SCOPE_HOST);
  } else {
    rtnl_addr_set_flags(entry.get(), IFA_F_NODAD | IFA_F_NOPREFIXROUTE);
    rtnl_addr_set_valid_lifetime(entry.get(), UINT32_MAX);
    rtnl_addr_set_preferred_lifetime(entry.get(), 0);
  }
  return entry;
}

// Any that the journal has and `wanted` lacks gets its old value back.
Status SetSysctls(const std::map<Path, std::string>& wanted, HostJournal& journal) {
  std::erase_if(journal.old_sysctls, [&](const auto& old) {
    if (wanted.contains(old.first)) return false;
    WriteFile(old.first, old.second).IgnoreError();  // Its interface may have gone.
    return true;
  });
  for (const auto& [path, value] : wanted) {
    ASSIGN_OR_RETURN(const std::string present, ReadFile(path));
    if (present == value + "\n") continue;
    RETURN_IF_ERROR(WriteFile(path, value));
    journal.old_sysctls.emplace(path, present);
  }
  return OkStatus();
}

std::map<Path, std::string> WantedSysctls(const std::vector<std::string>& interfaces,
                                          const HostPlan& plan) {
  constexpr std::array<std::pair<const char*, int>, 3> kAtLeast = {
      {{"arp_ignore", 1}, {"arp_announce", 2}, {"accept_local", 1}}};
  std::map<Path, std::string> wanted;
  for (const std::string& interface : interfaces) {
    for (const auto& [name, least] : kAtLeast) {
      wanted[Ipv4Sysctl(interface, name)] =
          std::to_string(std::max(least, ReadIpv4Sysctl(interface, name)));
    }
  }
  if (!plan.outbound.vips.empty()) {  // IPv6 follows it too.
    wanted["/proc/sys/net/ipv4/ip_local_port_range"] =
        fmt::format("{}\t{}", plan.outbound.ports.first(), plan.outbound.ports.last());
  }
  return wanted;
}

}  // namespace

StatusOr<int> FindDeviceWith(nl_sock* socket, const IpAddress& address) {
  ASSIGN_OR_RETURN(const auto addresses, ListAddresses(socket));
  for (const auto& entry : addresses) {
    if (AddressOf(entry.get()) == address) return rtnl_addr_get_ifindex(entry.get());
  }
  return 0;
}

int ReadIpv4Sysctl(const std::string& interface, const char* name) {
  return std::stoi(ReadFile(Ipv4Sysctl(interface, name)).value_or("0"));
}

StatusOr<HostNetwork> HostNetwork::Open() {
  ASSIGN_OR_RETURN(Netlink<nl_sock> socket, OpenRouteSocket());
  ASSIGN_OR_RETURN(RouteReader reader, RouteReader::Open());
  return HostNetwork(std::move(socket), std::move(reader));
}

// A route needs its source address to be there.
Status HostNetwork::Apply(const HostPlan& plan, const std::vector<std::string>& interfaces,
                          uint32_t mtu, HostJournal& journal) {
  RETURN_IF_ERROR(CheckOwnAddress(plan.address));
  sysctls_ = WantedSysctls(interfaces, plan);
  RETURN_IF_ERROR(SetSysctls(sysctls_, journal));
  RETURN_IF_ERROR(SetVips(plan.vips, journal));
  return routes_.Set(socket_.get(), plan, mtu);
}

bool HostNetwork::SysctlsHold() const {
  return std::ranges::all_of(sysctls_, [](const auto& entry) {
    return ReadFile(entry.first).value_or("") == entry.second + "\n";
  });
}

Status HostNetwork::Remove(HostJournal& journal) {
  sysctls_.clear();
  Status status = routes_.Remove(socket_.get());
  status.Update(SetVips({}, journal));
  status.Update(SetSysctls({}, journal));
  return status;
}

Status HostNetwork::CheckOwnAddress(const IpAddress& address) {
  ASSIGN_OR_RETURN(const int device, FindDeviceWith(socket_.get(), address));
  if (device != 0) return OkStatus();
  return Failure("its configured address, {}, is not on this host", address.ToString());
}

// A VIP that the operator put there is left alone. One of ours whose route has gone is added anew.
Status HostNetwork::SetVips(const std::vector<IpAddress>& vips, HostJournal& journal) {
  std::set<IpAddress> missing(vips.begin(), vips.end());
  ASSIGN_OR_RETURN(const auto addresses, ListAddresses(socket_.get()));
  ASSIGN_OR_RETURN(const std::set<IpAddress> routed, routes_.ListLocal());
  for (const auto& entry : addresses) {
    const IpAddress address = AddressOf(entry.get());
    const char* label = rtnl_addr_get_label(entry.get());
    const bool ours = (label != nullptr && std::string_view(label) == kVipLabel) ||
                      journal.ipv6_vips.contains(address);
    const bool works =
        routed.contains(address) || (rtnl_addr_get_flags(entry.get()) & IFA_F_TENTATIVE) != 0;
    if (!ours || rtnl_addr_get_ifindex(entry.get()) != BEAVER_LOOPBACK_DEVICE ||
        (works && missing.contains(address))) {
      missing.erase(address);
      continue;
    }
    RETURN_IF_ERROR(
        NetlinkStatus(rtnl_addr_delete(socket_.get(), entry.get(), 0), "cannot remove a VIP"));
  }
  std::erase_if(journal.ipv6_vips,
                [&](const IpAddress& vip) { return !std::ranges::binary_search(vips, vip); });
  for (const IpAddress& vip : missing) {
    RETURN_IF_ERROR(NetlinkStatus(rtnl_addr_add(socket_.get(), NewVip(vip).get(), 0),
                                  "cannot add the VIP " + vip.ToString()));
    if (!vip.is_v4()) journal.ipv6_vips.insert(vip);
  }
  return OkStatus();
}

}  // namespace beaver::backend
