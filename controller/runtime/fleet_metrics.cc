#include "controller/runtime/fleet_metrics.h"

#include "common/model/names.h"

namespace beaver::controller {
namespace {

void AddVerdictMetrics(const std::string& group, const VerdictCounts& counts, Metrics& metrics) {
  static constexpr auto kBounds = std::to_array<Nanos>(
      {5us, 10us, 20us, 50us, 100us, 200us, 500us, 1ms, 2ms, 5ms, 10ms, 100ms});
  metrics.AddCounter({"snapshots_accepted_total", "Snapshots accepted, stored or in a watch."},
                     {{"group", group}}, counts.accepted);
  for (size_t reason = 1; reason < counts.by_reason.size(); ++reason) {
    metrics.AddCounter({"snapshots_rejected_total", "Snapshots rejected."},
                       {{"group", group}, {"reason", EnumName(static_cast<v1::Reason>(reason))}},
                       counts.by_reason[reason]);
  }
  metrics.AddHistogram(
      {"snapshot_window_seconds", "The bound on the time between the SLBs' switches."},
      {{"group", group}}, counts.windows, kBounds);
}

void AddPoolMetrics(const std::string& group, const v1::PoolStatus& pool, Metrics& metrics) {
  for (const std::string& service : pool.services()) {
    for (const v1::PoolStatus::Member& backend : pool.backends()) {
      metrics.AddGauge(
          {"service_backend_serving",
           "For a service with backends or checks of its own: whether this one gets new flows."},
          {{"group", group}, {"service", service}, {"backend", backend.name()}},
          backend.pool() == v1::POOL_STATE_SERVING ? 1 : 0);
    }
  }
}

void AddGroupMetrics(const v1::GroupStatus& group, Metrics& metrics) {
  const Metrics::Labels labels = {{"group", group.name()}};
  metrics.AddGauge({"group_ready", "Whether a snapshot could start."}, labels,
                   group.ready() ? 1 : 0);
  metrics.AddGauge({"group_generation", "It changes with the group's members or configuration."},
                   labels, static_cast<double>(group.generation()));
  metrics.AddGauge({"group_tau_min_seconds", "As configured; 0 if it is not."}, labels,
                   static_cast<double>(group.tau_min_ns()) / 1e9);
  metrics.AddGauge({"group_fenced", "Whether a restore keeps traffic from it."}, labels,
                   group.has_fence() ? 1 : 0);
  for (const v1::PoolStatus& pool : group.pools()) AddPoolMetrics(group.name(), pool, metrics);
  std::set<std::string> vips;
  for (const v1::Service& service : group.services()) vips.insert(service.vip());
  for (const std::string& vip : vips) {
    metrics.AddGauge({"vip_info", "The group of each VIP."},
                     {{"group", group.name()}, {"vip", vip}}, 1);
  }
}

void AddBackendMetrics(const v1::MemberStatus& backend, Metrics& metrics) {
  const Metrics::Labels labels = {{"group", backend.group()}, {"backend", backend.name()}};
  const bool member = backend.state() == v1::MEMBER_STATE_UP;
  const auto add = [&](const Metrics::Family& family, bool value) {
    metrics.AddGauge(family, labels, value ? 1 : 0);
  };
  add({"member_backend_up", "Whether its agent is in the membership."}, member);
  add({"member_backend_healthy", "Whether it is up and passes its checks."},
      member && backend.health().empty());
  add({"member_backend_serving", "Whether it gets new flows."},
      backend.pool() == v1::POOL_STATE_SERVING);
  add({"member_backend_drained", "Whether an operator has drained it."}, backend.drained());
  if (!backend.has_connections()) return;
  metrics.AddGauge({"member_backend_connections", "Its live TCP connections and UDP flows."},
                   labels, static_cast<double>(backend.connections()));
}

}  // namespace

void AddSiteMetrics(const v1::StandbyStatus& status, Metrics& metrics) {
  const auto seconds = [](int64_t nanos) { return static_cast<double>(nanos) / 1e9; };
  for (const v1::SiteStatus& site : status.groups()) {
    const Metrics::Labels labels = {{"group", site.group()}};
    metrics.AddGauge({"site_stage", "A paired group's role, as its label."},
                     {{"group", site.group()}, {"stage", EnumName(site.stage())}}, 1);
    metrics.AddGauge({"site_term", "It grows with each promotion."}, labels,
                     static_cast<double>(site.term()));
    for (const v1::SiteStatus::Shard& shard : site.shards()) {
      const Metrics::Labels own = {{"group", site.group()}, {"backend", shard.backend()}};
      metrics.AddGauge({"shard_shipping", "Whether its stream is up, with no problem."}, own,
                       shard.connected() && shard.problem().empty() ? 1 : 0);
      if (!AppliesLog(site.stage())) continue;
      metrics.AddGauge({"shard_stored_bytes", "Its copies and logs at the standby."}, own,
                       static_cast<double>(shard.stored_bytes()));
    }
    if (!AppliesLog(site.stage())) continue;
    metrics.AddGauge(
        {"standby_watermark_age_seconds", "The age of the state that every shard has applied."},
        labels, seconds(site.watermark_age_ns()));
    metrics.AddGauge({"standby_lag_seconds",
                      "From a cut until the slowest shard has applied it, while cuts arrive."},
                     labels, seconds(site.lag_ns()));
  }
}

void AddFleetMetrics(const v1::FleetStatus& fleet,
                     const std::map<std::string, VerdictCounts>& counts_by_group,
                     Metrics& metrics) {
  static const VerdictCounts kNone;
  for (const v1::GroupStatus& group : fleet.groups()) {
    const auto counts = counts_by_group.find(group.name());
    AddGroupMetrics(group, metrics);
    AddVerdictMetrics(group.name(), counts == counts_by_group.end() ? kNone : counts->second,
                      metrics);
  }
  for (const v1::MemberStatus& slb : fleet.slbs()) {
    metrics.AddGauge({"member_slb_up", "Whether a connected SLB forwards by the latest plan."},
                     {{"slb", slb.name()}}, slb.state() == v1::MEMBER_STATE_UP ? 1 : 0);
  }
  for (const v1::MemberStatus& backend : fleet.backends()) {
    if (!backend.group().empty()) AddBackendMetrics(backend, metrics);
  }
  metrics.AddNamedCounters("controller", {fleet.counters().begin(), fleet.counters().end()});
}

}  // namespace beaver::controller
