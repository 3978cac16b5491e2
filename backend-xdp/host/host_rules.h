// A backend's routing rules. All but the one for `outbound` have priority 0, as the rule for
// `local` has, since "ip rule flush" spares those. They come ahead of that one, in this order:
//
//   - a look-up with kMainMark sees the main table, as it would with no Beaver;
//   - a health check, with kStayMark, reaches a VIP on this host;
//   - anything else that the host sends meets the group's table.
#pragma once

#include "common/netlink.h"

namespace beaver::backend {

inline constexpr uint32_t kGroupTable = 7420;
inline constexpr uint32_t kOutboundTable = 7421;
inline constexpr uint32_t kMainMark = 0x74200000;

// Changes only what differs, and leaves the host with a rule for `local` at every moment.
Status SetHostRules(nl_sock* socket, int family, bool group, bool outbound);

}  // namespace beaver::backend
