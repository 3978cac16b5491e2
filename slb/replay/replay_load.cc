#include "slb/replay/replay_load.h"

#include <rte_ethdev.h>

#include <cmath>

namespace beaver::slb {

PortVariation::PortVariation(const Port& port, uint32_t packets_in_capture, uint32_t variants)
    : queues_(variants > 1 ? port.queues() : 0, {packets_in_capture, variants}) {
  for (size_t i = 0; i < queues_.size(); ++i)
    rte_eth_add_rx_callback(port.id(), i, Vary, &queues_[i]);
}

uint16_t PortVariation::Vary(uint16_t /*port*/, uint16_t /*queue*/, rte_mbuf** packets,
                             uint16_t count, uint16_t /*most*/, void* state) {
  Queue queue = *static_cast<Queue*>(state);
  for (rte_mbuf* mbuf : std::span(packets, count)) {
    uint8_t* ip = rte_pktmbuf_mtod(mbuf, uint8_t*) + kEthernetSize;
    uint8_t* port = ip + (IpVersion(ip) == 6 ? kIpv6Size : kIpv4Size);
    StoreBig<uint16_t>(port, LoadBig<uint16_t>(port) + queue.variant);
    if (++queue.position < queue.packets_in_capture) continue;
    queue.position = 0;
    queue.variant = (queue.variant + 1) % queue.variants;
  }
  *static_cast<Queue*>(state) = queue;
  return count;
}

std::jthread ScheduleSnapshots(std::vector<std::shared_ptr<SidCell>> cells, SnapshotId after,
                               double rate) {
  return std::jthread([cells = std::move(cells), after, rate](const std::stop_token& stop) {
    const Nanos period(std::llround(1e9 / rate));
    const uint64_t count = std::max<uint64_t>(10ms / period, 1);
    std::vector<SidCell::Run> runs;
    SnapshotId floor = after;
    SidCell::Run next{{after.Next(), SnapshotId(after.value() + count)}, {SlbClock::now(), period}};
    for (; !stop.stop_requested(); std::this_thread::sleep_for(10ms)) {
      const SlbTime now = SlbClock::now();
      for (const SidCell::Run& run : runs) floor = std::max(floor, run.At(now));
      std::erase_if(runs, [&](const SidCell::Run& run) { return run.ids.last <= floor; });
      while (next.schedule.start < now + 20ms && runs.size() < SidCell::kMostRuns) {
        runs.push_back(next);
        next.ids = {next.ids.last.Next(), SnapshotId(next.ids.last.value() + count)};
        next.schedule.start += period * count;
      }
      for (const auto& cell : cells) cell->Publish(floor, runs);
    }
  });
}

}  // namespace beaver::slb
