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

using Match = std::function<bool(const Endpoint& local, const IpAddress& client)>;

bool IsOpenAndTranslated(const NetlinkAttributes& entry) {
  const auto state = entry.Nested(CTA_PROTOINFO)
                         .Nested(CTA_PROTOINFO_TCP)
                         .Number<uint8_t>(CTA_PROTOINFO_TCP_STATE);
  return (ntohl(entry.Number<uint32_t>(CTA_STATUS)) & IPS_DST_NAT) != 0 &&
         state >= TCP_CONNTRACK_ESTABLISHED && state <= TCP_CONNTRACK_CLOSE_WAIT;
}

// Asking would load conntrack on a host that does without it.
StatusOr<uint64_t> CountTranslated(const Match& match) {
  if (ReadFile("/proc/sys/net/netfilter/nf_conntrack_count").value_or("0\n") == "0\n") return 0;
  const Netlink<nl_sock> socket(nl_socket_alloc());
  RETURN_IF_ERROR(
      NetlinkStatus(nl_connect(socket.get(), NETLINK_NETFILTER), "cannot open netlink"));
  const auto add = [&](const nlmsghdr& message, uint64_t& count) {
    const NetlinkAttributes entry(message, sizeof(nfgenmsg));
    if (!IsOpenAndTranslated(entry)) return;
    const NetlinkAttributes ip = entry.Nested(CTA_TUPLE_ORIG).Nested(CTA_TUPLE_IP);
    const auto address = [&](int v4, int v6) {
      return ip.Has(v4) ? IpAddress::FromV4(ntohl(ip.Number<uint32_t>(v4)))
                        : IpAddress(ip.Number<IpAddress::Bytes>(v6));
    };
    const uint16_t port = ntohs(
        entry.Nested(CTA_TUPLE_ORIG).Nested(CTA_TUPLE_PROTO).Number<uint16_t>(CTA_PROTO_DST_PORT));
    if (match({address(CTA_IP_V4_DST, CTA_IP_V6_DST), port}, address(CTA_IP_V4_SRC, CTA_IP_V6_SRC)))
      ++count;
  };
  return DumpMessages<uint64_t>(socket.get(), "tracked connections",
                                NFNL_SUBSYS_CTNETLINK << 8 | IPCTNL_MSG_CT_GET, nfgenmsg{}, add);
}

}  // namespace

// The health checks come from the host itself, and do not count.
bool ConnectionCounter::Ends::Match(const Endpoint& local, const IpAddress& client) const {
  if (client == own || client == local.address || !client.IsUnicast()) return false;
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

  const Match match = std::bind_front(&Ends::Match, std::cref(*ends));
  uint64_t sockets = 0;
  const Status listed = VisitTcpSockets([&](const TcpSocket& one) {
    if (!one.closed_by_owner && match(one.local, one.remote.address)) ++sockets;
  });
  const StatusOr<uint64_t> translated = CountTranslated(match);
  next_ = start + kRestPerWork * (SteadyClock::now() - start);
  const absl::MutexLock again(&mutex_);
  count_ = listed.ok() && translated.ok() && ends == ends_ ? std::optional(sockets + *translated)
                                                           : std::nullopt;
}

}  // namespace beaver::backend
