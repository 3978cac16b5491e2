#pragma once

#include <prometheus/metric_family.h>

#include <map>
#include <span>

#include "common/histogram.h"

namespace beaver {

// The samples of one scrape. Every name gets "beaver_" in front.
class Metrics {
 public:
  struct Family {
    std::string_view name;
    std::string_view help;
  };
  using Labels = std::vector<prometheus::ClientMetric::Label>;

  void AddCounter(const Family& family, Labels labels, uint64_t value);
  void AddGauge(const Family& family, Labels labels, double value);
  // In seconds. A value within 1/32 below a bound may count as above it.
  void AddHistogram(const Family& family, Labels labels, const Histogram& histogram,
                    std::span<const Nanos> bounds);

  // Sorts counters, as "beaverctl status" names them, into ROLE_drops_total, ROLE_bypasses_total
  // and ROLE_datagram_drops_total by reason, and ROLE_events_total.
  void AddNamedCounters(std::string_view role, const std::map<std::string, uint64_t>& counters);

  // In Prometheus's text format.
  std::string ToString() const;

 private:
  prometheus::ClientMetric& Add(const Family& family, prometheus::MetricType type, Labels labels);

  std::map<std::string, prometheus::MetricFamily, std::less<>> families_;
};

}  // namespace beaver
