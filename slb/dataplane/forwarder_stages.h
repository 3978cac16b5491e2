// The stages of Forwarder that both of its paths use.
#pragma once

#include <rte_mbuf.h>

#include "slb/dataplane/forwarder.h"

namespace beaver::slb {

// One buffer, with room for the outer headers.
inline bool IsUsable(const rte_mbuf& mbuf) {
  return mbuf.nb_segs == 1 && mbuf.data_off >= OuterHeader::kRoom;
}

inline void SetFrame(rte_mbuf& mbuf, const uint8_t* start, uint32_t size) {
  mbuf.data_off = start - static_cast<uint8_t*>(mbuf.buf_addr);
  mbuf.pkt_len = mbuf.data_len = size;
}

[[gnu::always_inline]] inline FlowTable::Tick Forwarder::TimeoutOf(const Work& work) const {
  if (work.service->timeout != 0) return work.service->timeout;
  return work.tcp ? tcp_timeout_ : udp_timeout_;
}

inline TargetIndex Forwarder::QuicTargetOf(const Work& work) {
  if (!work.service->quic || work.transport == 0) return TargetIndex::kNone;
  return work.service->pool->ByQuicId({work.ip + work.transport + kUdpSize, work.ip + work.length});
}

// A SYN starts afresh, unless it is the last one again.
[[gnu::always_inline]] inline Route Forwarder::PickBackend(const Work& work, FlowTable::Tick now) {
  const Pool& pool = *work.service->pool;
  FlowTable::Entry* entry = flows_.Touch(work.place, now, TimeoutOf(work));
  Route route;
  if (work.service->quic) [[unlikely]] {
    route = {QuicTargetOf(work)};
  }
  if (entry != nullptr && route.target == TargetIndex::kNone) [[likely]] {
    const Route remembered = entry->route();
    if (!work.opens_connection) [[likely]] {
      if (pool.Allows(remembered.target, Pool::ShareToKeep(work.tcp))) [[likely]] {
        return remembered;
      }
    } else if (flows_.NoteSyn(work.place, *entry,
                              LoadRaw<uint32_t>(work.ip + work.transport + tcp::kSequence)) &&
               pool.Allows(remembered.target, Pool::Share::kOld)) {
      return remembered;
    }
  }
  if (route.target == TargetIndex::kNone)
    route = pool.ByHash(work.slot, work.tcp && !work.opens_connection);
  if (entry != nullptr) {
    entry->Set(route);
  } else {
    counters_.Add(Outcome::kFlowTableFull);
  }
  return route;
}

// The packet must fit.
[[gnu::always_inline]] inline void Forwarder::Wrap(const Work& work, const Tables& tables,
                                                   Route route) {
  const OuterHeader& header = tables.target(route.target).header;
  const uint16_t port =
      (work.hash | BEAVER_WRAP_PORT_BITS) ^ (route.unsure ? BEAVER_WRAP_PORT_SURE : 0);
  rte_mbuf& mbuf = *work.mbuf;
  SetFrame(mbuf, work.ip - header.size(), header.size() + work.length);
  const bool offload = header.v4() ? options_.offloads.ipv4 : options_.offloads.udp;
  if (offload) {
    mbuf.ol_flags = header.v4() ? RTE_MBUF_F_TX_IPV4 | RTE_MBUF_F_TX_IP_CKSUM
                                : RTE_MBUF_F_TX_IPV6 | RTE_MBUF_F_TX_UDP_CKSUM;
    mbuf.tx_offload =
        rte_mbuf_tx_offload(header.size() - header.wrap_size(), header.v4() ? kIpv4Size : kIpv6Size,
                            kUdpSize, 0, 0, 0, 0);
  }
  if (header.v4()) {
    header.PrependIpv4({work.ip, work.length, port, work.sid}, offload);
  } else {
    header.PrependIpv6({work.ip, work.length, port, work.sid}, offload);
  }
  by_target_[static_cast<size_t>(route.target)].Add(work.length);
  by_vip_[static_cast<size_t>(work.service->vip)].Add(work.length);
  result_.send.Add(&mbuf);
}

}  // namespace beaver::slb
