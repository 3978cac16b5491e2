#include "ratelimit/driver/limit_metrics.h"

#include "common/model/limits.h"
#include "common/model/names.h"

namespace beaver::ratelimit {

void AddLimitMetrics(const TeamPlan& plan, const v1::LimiterStatus& status, Metrics& metrics) {
  const std::string group = plan.name.substr(0, plan.name.find('/'));
  const Metrics::Labels team = {{"group", group}};
  metrics.AddGauge({"limiter_view_size", "Limiters in its view. Zero in a panic."}, team,
                   status.view_size());
  metrics.AddGauge({"limiter_team_size", "Limiters that count, in its view or not."}, team,
                   status.team_size());
  metrics.AddGauge({"limiter_cut_links", "Peers that it has not reached directly for 3 s."}, team,
                   status.cut_links());
  for (int i = 0; i < status.limits_size(); ++i) {
    const v1::Limit& limit = plan.limits[i];
    const v1::LimitUse& use = status.limits(i);
    const Metrics::Labels labels = {{"group", group},
                                    {"limit", limit.name()},
                                    {"kind", EnumName(limit.kind())},
                                    {"mode", limit.observe() ? "observe" : "enforce"}};
    metrics.AddGauge({"limit_rate", "The limit, in connections, packets or bits a second."}, labels,
                     RateOf(limit) * (IsBandwidth(limit) ? 8 : 1));
    metrics.AddGauge({"limit_share", "What this limiter may pass, in the same unit."}, labels,
                     use.share());
    metrics.AddGauge({"limit_demand", "What it is offered, in the same unit."}, labels,
                     use.demand());
    metrics.AddCounter({"limit_passed_total", "Connections, packets or bits within the limit."},
                       labels, use.passed());
    metrics.AddCounter({"limit_dropped_total", "Packets over the limit."}, labels, use.dropped());
  }
}

void AddGossipMetrics(const Counters<DatagramDrop>& drops, uint64_t sent_bytes, Metrics& metrics) {
  std::map<std::string, uint64_t> counters;
  drops.AddTo(counters, true);
  metrics.AddNamedCounters("gossip", counters);
  metrics.AddCounter({"gossip_sent_bytes_total", "UDP payload sent for the limits."}, {},
                     sent_bytes);
}

}  // namespace beaver::ratelimit
