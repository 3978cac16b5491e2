#include "backend-xdp/host/interface_watch.h"

#include <linux/fib_rules.h>
#include <linux/filter.h>
#include <linux/pkt_sched.h>

#include <array>
#include <ranges>

#include "backend-xdp/bpf/layout.h"
#include "backend-xdp/host/host_network.h"
#include "backend-xdp/host/host_rules.h"

namespace beaver::backend {
namespace {

// The qdisc that carries the egress hook, or a filter on it that is not for ingress.
bool ConcernsEgress(const tcmsg& change) {
  return TC_H_MAJ(change.tcm_parent) == TC_H_MAJ(TC_H_CLSACT) && change.tcm_parent != TC_H_ROOT &&
         TC_H_MIN(change.tcm_parent) != TC_H_MIN_INGRESS;
}

bool RemovesOurs(const nlmsghdr& event) {
  if (const auto* address = NetlinkHeader<ifaddrmsg>(event); event.nlmsg_type == RTM_DELADDR)
    return address != nullptr && address->ifa_index == BEAVER_LOOPBACK_DEVICE;
  if (event.nlmsg_type == RTM_DELROUTE) {
    const NetlinkAttributes route(event, sizeof(rtmsg));
    return route.Number<uint32_t>(RTA_TABLE) != RT_TABLE_LOCAL ||
           route.Number<uint32_t>(RTA_OIF) == BEAVER_LOOPBACK_DEVICE;
  }
  if (event.nlmsg_type != RTM_DELRULE) return false;
  const NetlinkAttributes rule(event, sizeof(fib_rule_hdr));
  return rule.Number<uint32_t>(FRA_PRIORITY) == 0 ||
         rule.Number<uint32_t>(FRA_TABLE) == kOutboundTable;
}

// Has the kernel leave out the events of all routes but ours and the local ones, or a flood of them
// would push out the others. A route's first attribute is its table. The filter reads words as
// big-endian.
bool PassOnlyOurRoutes(int socket) {
  constexpr uint32_t kTable = NLMSG_LENGTH(sizeof(rtmsg)) + sizeof(rtattr);
  auto program = std::to_array<sock_filter>({
      BPF_STMT(BPF_LD | BPF_H | BPF_ABS, offsetof(nlmsghdr, nlmsg_type)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, htons(RTM_NEWROUTE), 1, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, htons(RTM_DELROUTE), 0, 5),
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, kTable),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, htonl(RT_TABLE_LOCAL), 3, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, htonl(kGroupTable), 2, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, htonl(kOutboundTable), 1, 0),
      BPF_STMT(BPF_RET | BPF_K, 0),
      BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
  });
  const sock_fprog filter{program.size(), program.data()};
  return setsockopt(socket, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter) == 0;
}

bool HaveSameHooks(const DeviceStack& a, const DeviceStack& b) {
  return a.egress == b.egress &&
         std::ranges::equal(std::views::keys(a.xdp), std::views::keys(b.xdp));
}

}  // namespace

StatusOr<std::unique_ptr<InterfaceWatch>> InterfaceWatch::Open(DeviceChoice choice) {
  std::unique_ptr<InterfaceWatch> watch(new InterfaceWatch());
  watch->choice_ = std::move(choice);
  ASSIGN_OR_RETURN(watch->requests_, OpenRouteSocket());
  watch->events_ =
      UniqueFd(socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_ROUTE));
  const sockaddr_nl groups{.nl_family = AF_NETLINK,
                           .nl_groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV4_ROUTE |
                                        RTMGRP_IPV6_IFADDR | RTMGRP_IPV6_ROUTE | RTMGRP_TC |
                                        RTMGRP_IPV4_RULE | 1U << (RTNLGRP_IPV6_RULE - 1)};
  if (!PassOnlyOurRoutes(watch->fd()) ||
      bind(watch->fd(), reinterpret_cast<const sockaddr*>(&groups), sizeof groups) != 0) {
    return ErrnoError("cannot follow the interfaces");
  }
  RETURN_IF_ERROR(watch->Scan());
  return watch;
}

Status InterfaceWatch::SetAddress(const IpAddress& address) {
  return std::exchange(address_, address) == address ? OkStatus() : Scan();
}

InterfaceWatch::Changes InterfaceWatch::Poll() {
  Changes changes{.unwatched = !stack_.unwatched.empty()};
  alignas(nlmsghdr) std::array<char, 32768> buffer;
  while (true) {
    auto size = static_cast<int>(recv(fd(), buffer.data(), buffer.size(), 0));
    if (size < 0 && errno != ENOBUFS) break;
    if (size < 0) {  // Events were lost, and could have said anything.
      changes.any = changes.unwatched = stale_ = true;
      changes.egress.insert(stack_.egress.begin(), stack_.egress.end());
    }
    for (auto* event = reinterpret_cast<nlmsghdr*>(buffer.data()); nlmsg_ok(event, size) != 0;
         event = nlmsg_next(event, &size)) {
      Judge(*event, changes);
    }
  }
  if (stale_) {
    changes.any = changes.links = true;
    if (const Status status = Scan(); !status.ok()) stack_.unwatched = Message(status);
  }
  changes.unwatched = changes.unwatched || !stack_.unwatched.empty();
  return changes;
}

Status InterfaceWatch::Scan() {
  stale_ = true;
  ASSIGN_OR_RETURN(home_, FindDeviceWith(requests_.get(), address_));
  ASSIGN_OR_RETURN(links_, ListLinks(requests_.get()));
  stack_ = DeviceStack::Find(links_, choice_, home_);
  stale_ = false;
  return OkStatus();
}

void InterfaceWatch::Judge(const nlmsghdr& event, Changes& changes) {
  switch (event.nlmsg_type) {
    case RTM_NEWLINK:
    case RTM_DELLINK:
      JudgeLink(event, changes);
      [[fallthrough]];
    case RTM_NEWADDR:
    case RTM_DELADDR:
      stale_ = true;
      [[fallthrough]];
    case RTM_NEWROUTE:
    case RTM_DELROUTE:
    case RTM_DELRULE:
      changes.any = true;
      changes.removed = changes.removed || RemovesOurs(event);
      break;
    case RTM_NEWQDISC:
    case RTM_DELQDISC:
    case RTM_NEWTFILTER:
    case RTM_DELTFILTER:
    case RTM_DELCHAIN:
      if (const auto* change = NetlinkHeader<tcmsg>(event);
          change != nullptr && stack_.egress.contains(change->tcm_ifindex) &&
          ConcernsEgress(*change)) {
        changes.any = true;
        changes.egress.insert(change->tcm_ifindex);
      }
      break;
    default:
      break;
  }
}

void InterfaceWatch::JudgeLink(const nlmsghdr& event, Changes& changes) {
  const std::optional<Link> link = Link::From(event);
  if (!link) return;
  const bool removed = event.nlmsg_type == RTM_DELLINK;
  const Link before = std::exchange(links_[link->index], *link);
  if (before == *link && !removed) return;
  if (removed) links_.erase(link->index);
  const DeviceStack earlier = std::exchange(stack_, DeviceStack::Find(links_, choice_, home_));
  if (!stack_.unwatched.empty()) changes.unwatched = true;
  if (!HaveSameHooks(earlier, stack_) ||
      (stack_.xdp.contains(link->index) && before.xdp_program != link->xdp_program)) {
    changes.moved = true;
  }
}

}  // namespace beaver::backend
