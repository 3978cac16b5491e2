#include "slb/control/traffic_metrics.h"

namespace beaver::slb {

void AddTrafficMetrics(const TableBuilder& builder, const Dataplane& dataplane, Metrics& metrics) {
  for (const auto& [id, group] : builder.groups()) {
    for (const auto& [vip, index] : group.vips) {
      const Metrics::Labels labels = {{"group", group.name}, {"vip", vip.ToString()}};
      const auto [packets, bytes] = dataplane.ReadTraffic(index);
      metrics.AddCounter({"slb_vip_packets_total", "Packets forwarded for a VIP."}, labels,
                         packets);
      metrics.AddCounter({"slb_vip_bytes_total", "Bytes of IP forwarded for a VIP."}, labels,
                         bytes);
    }
    for (const auto& [address, backend] : group.backends) {
      const Metrics::Labels labels = {{"group", group.name}, {"backend", backend.name}};
      const auto [packets, bytes] = dataplane.ReadTraffic(backend.target);
      metrics.AddCounter({"slb_backend_packets_total", "Packets sent to a backend."}, labels,
                         packets);
      metrics.AddCounter({"slb_backend_bytes_total", "Bytes of IP sent to a backend, unwrapped."},
                         labels, bytes);
      metrics.AddGauge({"slb_backend_weight", "A backend's weight for new flows."}, labels,
                       backend.weight);
    }
  }
}

}  // namespace beaver::slb
