#include "common/metrics.h"

#include <prometheus/text_serializer.h>

namespace beaver {
namespace {

double ToSeconds(Nanos duration) { return std::chrono::duration<double>(duration).count(); }

}  // namespace

prometheus::ClientMetric& Metrics::Add(const Family& family, prometheus::MetricType type,
                                       Labels labels) {
  auto found = families_.find(family.name);
  if (found == families_.end()) {
    prometheus::MetricFamily fresh{fmt::format("beaver_{}", family.name), std::string(family.help),
                                   type};
    found = families_.emplace(family.name, std::move(fresh)).first;
  }
  prometheus::ClientMetric& metric = found->second.metric.emplace_back();
  metric.label = std::move(labels);
  return metric;
}

void Metrics::AddCounter(const Family& family, Labels labels, uint64_t value) {
  Add(family, prometheus::MetricType::Counter, std::move(labels)).counter.value =
      static_cast<double>(value);
}

void Metrics::AddGauge(const Family& family, Labels labels, double value) {
  Add(family, prometheus::MetricType::Gauge, std::move(labels)).gauge.value = value;
}

void Metrics::AddHistogram(const Family& family, Labels labels, const Histogram& histogram,
                           std::span<const Nanos> bounds) {
  auto& out = Add(family, prometheus::MetricType::Histogram, std::move(labels)).histogram;
  for (const Nanos bound : bounds) out.bucket.push_back({0, ToSeconds(bound)});
  histogram.ForEach([&](Nanos top, uint64_t count) {
    out.sample_count += count;
    for (size_t i = 0; i < bounds.size(); ++i) {
      if (top <= bounds[i]) out.bucket[i].cumulative_count += count;
    }
  });
  out.sample_sum = ToSeconds(histogram.sum());
}

void Metrics::AddNamedCounters(std::string_view role,
                               const std::map<std::string, uint64_t>& counters) {
  struct Kind {
    std::string_view prefix;
    Family family;
  };
  static constexpr auto kKinds =
      std::to_array<Kind>({{"drop_", {"drops", "Packets dropped."}},
                           {"bypass_", {"bypasses", "Packets delivered with no stamp to trust."}},
                           {"datagram_", {"datagram_drops", "Control datagrams dropped."}},
                           {"", {"events", "Packets, by what was done with them."}}});
  for (const auto& counter : counters) {
    const Kind& kind = *std::ranges::find_if(
        kKinds, [&](const Kind& candidate) { return counter.first.starts_with(candidate.prefix); });
    AddCounter(
        {fmt::format("{}_{}_total", role, kind.family.name), kind.family.help},
        {{kind.prefix.empty() ? "event" : "reason", counter.first.substr(kind.prefix.size())}},
        counter.second);
  }
}

std::string Metrics::ToString() const {
  std::vector<prometheus::MetricFamily> families;
  for (const auto& [name, family] : families_) families.push_back(family);
  return prometheus::TextSerializer().Serialize(families);
}

}  // namespace beaver
