#include "backend-xdp/host/connection_count.h"

#include "backend-xdp/host/tcp_sockets.h"
#include "common/files.h"
#include "common/netlink.h"
// The kernel's headers must follow the C library's.
#include <linux/netfilter/nf_conntrack_common.h>
#include <linux/netfilter/nf_conntrack_tcp.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/nfnetlink_conntrack.h>

namespace beaver::backend {
namespace {

using Connections = std::vector<std::pair<Endpoint, Endpoint>>;
using OnConnection = std::function<void(const Endpoint& local, const Endpoint& client)>;

bool IsOpenAndTranslated(const NetlinkAttributes& entry) {
  const auto state = entry.Nested(CTA_PROTOINFO)
                         .Nested(CTA_PROTOINFO_TCP)
                         .Number<uint8_t>(CTA_PROTOINFO_TCP_STATE);
  return (ntohl(entry.Number<uint32_t>(CTA_STATUS)) & IPS_DST_NAT) != 0 &&
         state >= TCP_CONNTRACK_ESTABLISHED && state <= TCP_CONNTRACK_CLOSE_WAIT;
}

// Asking would load conntrack on a host that does without it.
Status VisitTranslated(const OnConnection& visit) {
  if (ReadFile("/proc/sys/net/netfilter/nf_conntrack_count").value_or("0\n") == "0\n")
    return OkStatus();
  const Netlink<nl_sock> socket(nl_socket_alloc());
  RETURN_IF_ERROR(
      NetlinkStatus(nl_connect(socket.get(), NETLINK_NETFILTER), "cannot open netlink"));
  const auto add = [&](const nlmsghdr& message, Connections& found) {
    const NetlinkAttributes entry(message, sizeof(nfgenmsg));
    if (!IsOpenAndTranslated(entry)) return;
    const NetlinkAttributes ip = entry.Nested(CTA_TUPLE_ORIG).Nested(CTA_TUPLE_IP);
    const auto address = [&](int v4, int v6) {
      return ip.Has(v4) ? IpAddress::FromV4(ntohl(ip.Number<uint32_t>(v4)))
                        : IpAddress(ip.Number<IpAddress::Bytes>(v6));
    };
    const auto port = [&](int which) {
      return ntohs(entry.Nested(CTA_TUPLE_ORIG).Nested(CTA_TUPLE_PROTO).Number<uint16_t>(which));
    };
    found.push_back({{address(CTA_IP_V4_DST, CTA_IP_V6_DST), port(CTA_PROTO_DST_PORT)},
                     {address(CTA_IP_V4_SRC, CTA_IP_V6_SRC), port(CTA_PROTO_SRC_PORT)}});
  };
  ASSIGN_OR_RETURN(
      const Connections all,
      DumpMessages<Connections>(socket.get(), "tracked connections",
                                NFNL_SUBSYS_CTNETLINK << 8 | IPCTNL_MSG_CT_GET, nfgenmsg{}, add));
  for (const auto& [local, client] : all) visit(local, client);
  return OkStatus();
}

}  // namespace

bool ConnectionCounter::Ends::Match(const Endpoint& local) const {
  return ports.contains(local) || std::ranges::any_of(ranges, [&](const ServiceKey& range) {
           return range.vip == local.address && local.port >= range.port &&
                  local.port <= range.last_port;
         });
}

void ConnectionCounter::Set(const std::optional<HostPlan>& plan) {
  std::optional<Ends> ends;
  if (plan) {
    ends = {plan->address};
    for (const auto& [key, target_port] : plan->services) {
      if (key.protocol != v1::PROTOCOL_TCP) continue;
      if (key.last_port != 0) ends->ranges.push_back(key);
      ends->ports.insert(target_port != 0 ? Endpoint{plan->TargetAddress(key.vip), target_port}
                                          : Endpoint{key.vip, key.port});
    }
  }
  const absl::MutexLock lock(&mutex_);
  if (ends != std::exchange(ends_, ends)) count_.reset();
}

std::optional<uint64_t> ConnectionCounter::count() const {
  const absl::MutexLock lock(&mutex_);
  return count_;
}

void ConnectionCounter::Count() {
  constexpr int kRestPerWork = 50;
  const auto start = SteadyClock::now();
  absl::ReleasableMutexLock lock(&mutex_);
  const std::optional<Ends> ends = ends_;
  const bool due = !count_ || start >= next_;
  lock.Release();
  if (!ends || !due) return;

  // The health checks come from the host itself, so such a connection counts only once it has
  // lasted.
  uint64_t count = 0;
  const std::set<Endpoint> earlier = std::exchange(own_clients_, {});
  const auto add = [&](const Endpoint& local, const Endpoint& client) {
    if (!ends->Match(local) || !client.address.IsUnicast()) return;
    const bool own = client.address == ends->own || client.address == local.address;
    if (own) own_clients_.insert(client);
    if (!own || earlier.contains(client)) ++count;
  };
  Status listed = VisitTcpSockets([&](const TcpSocket& one) {
    if (!one.closed_by_owner) add(one.local, one.remote);
  });
  listed.Update(VisitTranslated(add));
  next_ = start + kRestPerWork * (SteadyClock::now() - start);
  const absl::MutexLock again(&mutex_);
  count_ = listed.ok() && ends == ends_ ? std::optional(count) : std::nullopt;
}

}  // namespace beaver::backend
