// Real clients through the lab, with and without a watch that uses the kernel recorder.

#include <absl/strings/str_split.h>

#include <future>

#include "common/model/services_file.h"
#include "tests/bench/bench_lab.h"

namespace beaver::bench {
namespace {

struct Load {
  double throughput = 0;
  double p99_ms = 0;     // Zero if the client does not say.
  double snapshots = 0;  // Accepted, in thousands a second.
};

StatusOr<Load> RunIperf(const BenchLab& lab) {
  ASSIGN_OR_RETURN(const std::string json,
                   lab.Run("client", {"iperf3", "--json", "-c", lab::kVip, "-t", "2"}));
  ASSIGN_OR_RETURN(const double bits,
                   NumberAfter(json, "\"bits_per_second\":"));  // The receiver's.
  return Load{bits / 1e9};
}

StatusOr<Load> RunWrk(const BenchLab& lab) {
  ASSIGN_OR_RETURN(const std::string text,
                   lab.Run("client", {"wrk", "--latency", "-t1", "-c64", "-d2s",
                                      fmt::format("http://{}/", lab::kVip)}));
  ASSIGN_OR_RETURN(const double rate, NumberAfter(text, "Requests/sec:"));
  const size_t at = text.find(" 99% ");
  if (at == std::string::npos || text.find("errors") != std::string::npos)
    return Failure("wrk said: {}", text);
  const size_t start = text.find_first_not_of(' ', at + 4);
  ASSIGN_OR_RETURN(const Nanos p99,
                   ParseDuration(text.substr(start, text.find_first_of(" \n", start) - start)));
  return Load{rate / 1000, Milliseconds(p99)};
}

// "test","rps","avg","min","p50","p95","p99","max".
StatusOr<Load> RunRedisBenchmark(const BenchLab& lab) {
  ASSIGN_OR_RETURN(const std::string csv,
                   lab.Run("client", {"redis-benchmark", "-h", lab::kVip, "-t", "set", "-c", "64",
                                      "-n", "70000", "--csv"}));
  const std::vector<std::string> cells =
      absl::StrSplit(csv.substr(std::min(csv.find("\"SET\""), csv.size())), ',');
  if (cells.size() < 8) return Failure("redis-benchmark said: {}", csv);
  return Load{std::stod(cells[1].substr(1)) / 1000, std::stod(cells[6].substr(1))};
}

// iperf3's two connections must reach one server.
Status SetUpIperf(const BenchLab& lab) {
  ASSIGN_OR_RETURN(v1::Services services, lab.admin().GetConfig());
  v1::Service& service = *services.mutable_groups(0)->mutable_services(0);
  service.set_port(5201);
  service.set_hash_source(true);
  v1::ApplyConfigRequest request;
  request.set_yaml(FormatServices(services));
  RETURN_IF_ERROR(lab.admin().ApplyConfig(request).status());
  for (const lab::Host& host : lab.lab().spec().Hosts(lab::Host::Kind::kBackend))
    RETURN_IF_ERROR(lab.Start(host.Name(), {"iperf3", "-s"}).status());
  return lab::WaitUntil([&] { return RunIperf(lab).ok(); }, 20s) ? OkStatus()
                                                                 : RunIperf(lab).status();
}

StatusOr<Load> WithSnapshots(const BenchLab& lab, StatusOr<Load> (*run)(const BenchLab&)) {
  constexpr double kRate = 65536;
  v1::WatchRequest request;
  request.set_rate_hz(kRate);
  std::stop_source stop;
  auto watch = std::async(std::launch::async, [&] { return lab.Watch(request, stop.get_token()); });
  StatusOr<Load> load = run(lab);
  stop.request_stop();
  ASSIGN_OR_RETURN(const v1::WatchSummary summary, watch.get());
  if (load.ok()) load->snapshots = summary.accepted_per_second() / 1000;
  return load;
}

Status MeasureApplication(const std::string& name, const std::string& app, const std::string& unit,
                          StatusOr<Load> (*run)(const BenchLab&), Figures& figures) {
  ASSIGN_OR_RETURN(const auto lab, BenchLab::Up({.app = app}));
  if (app == "none") RETURN_IF_ERROR(SetUpIperf(*lab));
  std::array<Samples, 2> p99;
  Samples snapshots;
  const auto trial = [&](size_t side) -> StatusOr<double> {
    ASSIGN_OR_RETURN(const Load load, side == 0 ? WithSnapshots(*lab, run) : run(*lab));
    p99[side].values.push_back(load.p99_ms);
    if (side == 0) snapshots.values.push_back(load.snapshots);
    return load.throughput;
  };
  ASSIGN_OR_RETURN(const auto rates,
                   Interleave(15, {std::bind_front(trial, 0), std::bind_front(trial, 1)}));
  figures.push_back(
      {name + ": throughput", unit, rates[0], "no snapshots", rates[1], Score::kRatio, 0.95});
  if (p99[0].Median() != 0)
    figures.push_back(
        {name + ": p99 latency", "ms", p99[0], "no snapshots", p99[1], Score::kRatio, {}, 1.1});
  // If most were not accepted, the cost would mean nothing.
  figures.push_back(
      {.name = name + ": accepted meanwhile", .unit = "k/s", .value = snapshots, .at_least = 60});
  return OkStatus();
}

}  // namespace

StatusOr<Figures> MeasureApplications(const Path& /*scratch*/) {
  Figures figures;
  RETURN_IF_ERROR(MeasureApplication("iperf3", "none", "Gbit/s", RunIperf, figures));
  RETURN_IF_ERROR(MeasureApplication("wrk on nginx", "nginx", "k requests/s", RunWrk, figures));
  RETURN_IF_ERROR(
      MeasureApplication("redis-benchmark", "redis", "k requests/s", RunRedisBenchmark, figures));
  return figures;
}

}  // namespace beaver::bench
