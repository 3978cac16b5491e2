#include "tests/bench/bench_lab.h"

namespace beaver::bench {
namespace {

v1::WatchRequest Pace(bool one_at_a_time) {
  v1::WatchRequest request;
  request.set_duration_ns(Nanos(2s).count());
  if (one_at_a_time) {
    request.set_in_flight(1);
    request.set_switch_mode(v1::SWITCH_MODE_IMMEDIATE);
  }
  return request;
}

// The baseline gets credit for every round, accepted or not.
Status MeasureIdRate(int size, Figures& figures) {
  ASSIGN_OR_RETURN(const auto lab, BenchLab::Up({.slbs = size, .backends = size, .app = "none"}));
  const auto trial = [&](bool baseline) -> StatusOr<double> {
    v1::WatchRequest request = Pace(baseline);
    request.mutable_recorders();
    ASSIGN_OR_RETURN(const v1::WatchSummary summary, lab->Watch(request));
    return static_cast<double>(baseline ? summary.issued() : summary.accepted()) /
           Milliseconds(Nanos(summary.elapsed_ns()));
  };
  ASSIGN_OR_RETURN(const auto rates,
                   Interleave(3, {std::bind_front(trial, false), std::bind_front(trial, true)}));
  const std::string name = fmt::format("Accepted, {0} SLBs and {0} backends", size);
  figures.push_back({name, "k/s", rates[0], "one at a time", rates[1], Score::kRatio, 100});
  if (size == 16)
    figures.push_back(
        {.name = "The same, as a rate", .unit = "k/s", .value = rates[0], .at_least = 500});
  return OkStatus();
}

// Only a packet makes a new state, so the packets are the ceiling.
Status MeasureDistinctStates(Figures& figures) {
  ASSIGN_OR_RETURN(const auto lab, BenchLab::Up({}));
  RETURN_IF_ERROR(
      lab->Start("client", {"wrk", "-t1", "-c128", "-d120s", fmt::format("http://{}/", lab::kVip)})
          .status());
  const auto trial = [&](bool baseline) -> StatusOr<double> {
    ASSIGN_OR_RETURN(const v1::WatchSummary summary, lab->Watch(Pace(baseline)));
    return static_cast<double>(summary.distinct_states()) /
           Milliseconds(Nanos(summary.elapsed_ns()));
  };
  ASSIGN_OR_RETURN(const auto rates,
                   Interleave(5, {std::bind_front(trial, false), std::bind_front(trial, true)}));
  figures.push_back({"Distinct states under wrk", "k states/s", rates[0], "one at a time", rates[1],
                     Score::kRatio});
  return OkStatus();
}

Status MeasureControllerMemory(Figures& figures) {
  ASSIGN_OR_RETURN(const auto lab, BenchLab::Up({.app = "none"}));
  const pid_t controller = lab->lab().Processes({lab::Host::Kind::kController}).front().pid;
  std::vector<Samples> peaks;
  for (const uint64_t count : {10'000'000, 100'000'000}) {
    v1::WatchRequest request;
    request.set_count(count);
    RETURN_IF_ERROR(lab->Watch(request).status());
    ASSIGN_OR_RETURN(const std::string status,
                     ReadFile(fmt::format("/proc/{}/status", controller)));
    ASSIGN_OR_RETURN(const double kib, NumberAfter(status, "VmHWM:"));
    peaks.push_back({{kib / 1024}});
  }
  figures.push_back({"Controller's peak memory, 100 million snapshots on",
                     "MiB",
                     peaks[1],
                     "after the first 10 million",
                     peaks[0],
                     Score::kRatio,
                     {},
                     1.1});
  return OkStatus();
}

}  // namespace

StatusOr<Figures> MeasureSnapshotRates(const Path& /*scratch*/) {
  Figures figures;
  for (const int size : {2, 4, 8, 16}) RETURN_IF_ERROR(MeasureIdRate(size, figures));
  RETURN_IF_ERROR(MeasureDistinctStates(figures));
  RETURN_IF_ERROR(MeasureControllerMemory(figures));
  return figures;
}

}  // namespace beaver::bench
