#include "common/model/watch_summary.h"

namespace beaver {

void FinishSummary(const Histogram& windows, Nanos elapsed, v1::WatchSummary& summary) {
  summary.set_elapsed_ns(elapsed.count());
  summary.set_accepted_per_second(static_cast<double>(summary.accepted()) /
                                  std::chrono::duration<double>(elapsed).count());
  v1::WatchSummary::Window& window = *summary.mutable_window_ns();
  window.set_p50(windows.Quantile(0.5).count());
  window.set_p99(windows.Quantile(0.99).count());
  window.set_max(windows.max().count());
  summary.clear_histogram();
  windows.ForEach([&](Nanos top, uint64_t count) {
    v1::WatchSummary::Bucket& bucket = *summary.add_histogram();
    bucket.set_up_to_ns(top.count());
    bucket.set_count(count);
  });
}

v1::WatchSummary JoinSummaries(const v1::WatchSummary& earlier, const v1::WatchSummary& later,
                               Nanos elapsed) {
  v1::WatchSummary sum = later.issued() != 0 ? later : earlier;
  sum.set_issued(earlier.issued() + later.issued());
  sum.set_accepted(earlier.accepted() + later.accepted());
  sum.set_missed(earlier.missed() + later.missed());
  sum.set_distinct_states(earlier.distinct_states() + later.distinct_states());
  if (sum.last_rejection().empty()) sum.set_last_rejection(earlier.last_rejection());
  sum.clear_rejected();
  Histogram windows;
  for (const v1::WatchSummary* part : {&earlier, &later}) {
    for (const auto& [reason, count] : part->rejected()) (*sum.mutable_rejected())[reason] += count;
    for (const auto& bucket : part->histogram())
      windows.Add(Nanos(bucket.up_to_ns()), bucket.count());
  }
  FinishSummary(windows, elapsed, sum);
  return sum;
}

}  // namespace beaver
