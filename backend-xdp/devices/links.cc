#include "backend-xdp/devices/links.h"

#include <linux/if_link.h>
#include <net/if.h>
#include <net/if_arp.h>

namespace beaver::backend {
namespace {

Link::Kind KindOf(const std::string& name, unsigned flags) {
  using enum Link::Kind;
  static const std::map<std::string, Link::Kind> kKinds = {{"", kNic},
                                                           {"vlan", kVlan},
                                                           {"bond", kBond},
                                                           {"team", kBond},
                                                           {"bridge", kBridge},
                                                           {"macvlan", kMacvlan},
                                                           {"macvtap", kMacvlan},
                                                           {"ipvlan", kMacvlan},
                                                           {"ipvtap", kMacvlan},
                                                           {"dummy", kInternal},
                                                           {"vrf", kInternal},
                                                           {"openvswitch", kInternal}};
  if ((flags & IFF_LOOPBACK) != 0) return kLoopback;
  const auto found = kKinds.find(name);
  return found != kKinds.end() ? found->second : kOther;
}

}  // namespace

std::optional<Link> Link::From(const nlmsghdr& message) {
  const auto* header = NetlinkHeader<ifinfomsg>(message);
  // A bridge also reports on its ports, under a family of its own.
  if (header == nullptr || header->ifi_family != AF_UNSPEC) return std::nullopt;
  const NetlinkAttributes all(message, sizeof *header);
  const NetlinkAttributes info = all.Nested(IFLA_LINKINFO);
  const NetlinkAttributes details = info.Nested(IFLA_INFO_DATA);
  const NetlinkAttributes xdp = all.Nested(IFLA_XDP);
  const auto native_program = xdp.Number<uint32_t>(IFLA_XDP_DRV_PROG_ID);
  Link link{.index = header->ifi_index,
            .name = all.Text(IFLA_IFNAME),
            .kind = KindOf(info.Text(IFLA_INFO_KIND), header->ifi_flags),
            .master = all.Number<int>(IFLA_MASTER),
            .up = (header->ifi_flags & IFF_UP) != 0,
            .mtu = all.Number<uint32_t>(IFLA_MTU),
            .ethernet = header->ifi_type == ARPHRD_ETHER,
            .mac = all.Number<MacAddress>(IFLA_ADDRESS),
            .xdp_program =
                native_program != 0 ? native_program : xdp.Number<uint32_t>(IFLA_XDP_SKB_PROG_ID),
            .xdp_native = native_program != 0};
  if ((link.kind == Kind::kVlan || link.kind == Kind::kMacvlan) && !all.Has(IFLA_LINK_NETNSID)) {
    link.lower = all.Number<int>(IFLA_LINK);
  }
  if (link.kind == Kind::kVlan) {
    link.vlan_tag = uint32_t{ntohs(details.Number<uint16_t>(IFLA_VLAN_PROTOCOL))} << 16 |
                    details.Number<uint16_t>(IFLA_VLAN_ID);
  }
  link.filters_vlans =
      link.kind == Kind::kBridge && details.Number<uint8_t>(IFLA_BR_VLAN_FILTERING) != 0;
  return link;
}

// The kernel answers within the send. With no acknowledgment asked for, that is the only message.
std::optional<Link> ReadLink(nl_sock* socket, int index) {
  struct {
    nlmsghdr header{sizeof(*this), RTM_GETLINK, NLM_F_REQUEST};
    ifinfomsg device;
    nlattr filter{sizeof filter + sizeof mask, IFLA_EXT_MASK};
    uint32_t mask = RTEXT_FILTER_SKIP_STATS;
  } request{.device = {.ifi_index = index}};
  alignas(nlmsghdr) std::array<char, 32768> buffer;
  const int fd = nl_socket_get_fd(socket);
  if (send(fd, &request, sizeof request, 0) < 0) return std::nullopt;
  const auto size = static_cast<int>(recv(fd, buffer.data(), buffer.size(), MSG_DONTWAIT));
  const auto* answer = reinterpret_cast<const nlmsghdr*>(buffer.data());
  return nlmsg_ok(answer, size) != 0 && answer->nlmsg_type == RTM_NEWLINK ? Link::From(*answer)
                                                                          : std::nullopt;
}

StatusOr<Links> ListLinks(nl_sock* socket) {
  return DumpMessages<Links>(socket, "interfaces", RTM_GETLINK, ifinfomsg{},
                             [](const nlmsghdr& message, Links& links) {
                               if (const auto link = Link::From(message))
                                 links[link->index] = *link;
                             });
}

}  // namespace beaver::backend
