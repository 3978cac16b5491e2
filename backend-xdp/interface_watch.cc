#include "backend-xdp/interface_watch.h"

#include <fnmatch.h>
#include <net/if.h>
#include <netlink/route/link.h>

#include <algorithm>
#include <array>

namespace beaver::backend {

StatusOr<std::unique_ptr<InterfaceWatch>> InterfaceWatch::Open(std::vector<std::string> watched,
                                                               std::vector<std::string> ignored) {
  std::unique_ptr<InterfaceWatch> watch(new InterfaceWatch());
  watch->watched_ = std::move(watched);
  watch->ignored_ = std::move(ignored);
  ASSIGN_OR_RETURN(watch->requests_, OpenRouteSocket());
  watch->events_ =
      UniqueFd(socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_ROUTE));
  const sockaddr_nl groups{.nl_family = AF_NETLINK,
                           .nl_groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV4_ROUTE |
                                        RTMGRP_IPV6_IFADDR | RTMGRP_IPV6_ROUTE};
  if (bind(watch->fd(), reinterpret_cast<const sockaddr*>(&groups), sizeof groups) != 0) {
    return ErrnoError("cannot follow the interfaces");
  }
  RETURN_IF_ERROR(watch->Scan());
  return watch;
}

InterfaceWatch::Changes InterfaceWatch::Poll() {
  Changes changes{.lapse = !unwatched_.empty()};
  alignas(nlmsghdr) std::array<char, 32768> buffer;
  while (true) {
    auto size = static_cast<int>(recv(fd(), buffer.data(), buffer.size(), 0));
    if (size < 0 && errno != ENOBUFS) break;
    changes.any = true;
    if (size < 0) changes.lapse = true;  // Events were lost, and could have said anything.
    for (auto* message = reinterpret_cast<nlmsghdr*>(buffer.data()); nlmsg_ok(message, size) != 0;
         message = nlmsg_next(message, &size)) {
      if (ShowsUnwatchedLink(*message)) changes.lapse = true;
    }
  }
  if (changes.any && !Scan().ok()) unwatched_ = "(the interfaces could not be listed)";
  changes.lapse = changes.lapse || !unwatched_.empty();
  return changes;
}

Status InterfaceWatch::Scan() {
  ASSIGN_OR_RETURN(const auto links, Dump<rtnl_link>("interfaces", [&](nl_cache** cache) {
                     return rtnl_link_alloc_cache(requests_.get(), AF_UNSPEC, cache);
                   }));
  watched_indexes_.clear();
  smallest_mtu_ = UINT16_MAX;
  for (const auto& link : links) {
    if (std::ranges::count(watched_, rtnl_link_get_name(link.get())) == 0) continue;
    watched_indexes_.insert(rtnl_link_get_ifindex(link.get()));
    smallest_mtu_ = std::min(smallest_mtu_, rtnl_link_get_mtu(link.get()));
  }
  unwatched_.clear();
  for (const auto& link : links) {
    const std::string name = rtnl_link_get_name(link.get());
    if (!IsAccountedFor(name, rtnl_link_get_flags(link.get()), rtnl_link_get_master(link.get()))) {
      unwatched_ = name;
    }
  }
  return OkStatus();
}

// The ports of a watched bond or bridge deliver to the host only through it.
bool InterfaceWatch::IsAccountedFor(const std::string& name, unsigned flags, int master) const {
  const auto matches = [&](const std::string& pattern) {
    return fnmatch(pattern.c_str(), name.c_str(), 0) == 0;
  };
  return (flags & IFF_UP) == 0 || (flags & IFF_LOOPBACK) != 0 ||
         watched_indexes_.contains(master) || std::ranges::count(watched_, name) != 0 ||
         std::ranges::any_of(ignored_, matches);
}

// Catches an interface that came and went between two scans.
bool InterfaceWatch::ShowsUnwatchedLink(const nlmsghdr& message) const {
  if (message.nlmsg_type != RTM_NEWLINK) return false;
  auto* header = const_cast<nlmsghdr*>(&message);
  const nlattr* name = nlmsg_find_attr(header, sizeof(ifinfomsg), IFLA_IFNAME);
  const nlattr* master = nlmsg_find_attr(header, sizeof(ifinfomsg), IFLA_MASTER);
  return name == nullptr || !IsAccountedFor(nla_get_string(name),
                                            static_cast<ifinfomsg*>(nlmsg_data(header))->ifi_flags,
                                            master != nullptr ? nla_get_s32(master) : 0);
}

}  // namespace beaver::backend
