#include "backend-xdp/agent/reporter.h"

namespace beaver::backend {

v1::MemberUpdate Reporter::Report() const {
  v1::MemberUpdate update;
  v1::Report& report = *update.mutable_report();
  for (const auto& [name, count] : ReadCounters(false)) (*report.mutable_counters())[name] = count;
  report.set_mtu(host.mtu());
  if (const auto count = follower.connections()) report.set_connections(*count);
  host.Examine(*report.mutable_findings());
  recorders.Examine(*report.mutable_findings());
  follower.Examine(*report.mutable_findings());
  report.set_datapath(host.XdpModes());
  report.set_problem(host.Problem().empty() ? recorders.Problem() : host.Problem());
  return update;
}

void Reporter::Collect(Metrics& metrics) const {
  metrics.AddNamedCounters("backend", ReadCounters(true));
  for (const auto& [vip, traffic] : datapath.ReadVipTraffic()) {
    const Metrics::Labels labels = {{"group", follower.group_name()}, {"vip", vip.ToString()}};
    metrics.AddCounter({"backend_vip_packets_total", "Packets that came for a VIP's services."},
                       labels, traffic.packets);
    metrics.AddCounter({"backend_vip_bytes_total", "Bytes of IP that came for a VIP's services."},
                       labels, traffic.bytes);
  }
  metrics.AddGauge({"backend_sid", "The highest snapshot id that it has cut for."}, {},
                   static_cast<double>(datapath.sid().value()));
}

std::map<std::string, uint64_t> Reporter::ReadCounters(bool zeros_too) const {
  std::map<std::string, uint64_t> counters = datapath.ReadCounters(zeros_too);
  socket.drops().AddTo(counters, zeros_too);
  return counters;
}

}  // namespace beaver::backend
