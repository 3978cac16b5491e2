// How far a standby is behind, what it costs the primary, and how soon it takes over.

#include <absl/strings/str_replace.h>

#include <future>
#include <random>
#include <thread>

#include "common/model/services_file.h"
#include "tests/bench/bench_lab.h"
#include "tests/e2e/redis_client.h"

namespace beaver::bench {
namespace {

constexpr Nanos kWan = 13ms;

// Two sites that run Redis, or else logged-store. Without `ships`, the baseline: Redis has one
// plain replica as far away, and logged-store keeps no log.
class Sites {
 public:
  static StatusOr<Sites> Up(bool redis, int shards, bool ships = true, Nanos interval = 5ms) {
    lab::Spec spec{.backends = shards,
                   .app = redis ? "redis-shards" : "shards",
                   .standby = true,
                   .wan_delay = kWan,
                   .cut_interval = interval,
                   .timeout = 5min};
    if (!redis) {
      spec.recorders = "  - {kind: app, name: store}\n";
      spec.app_recorder = "store";
    }
    Sites sites;
    ASSIGN_OR_RETURN(sites.lab_, BenchLab::Up(spec));
    if (!ships) RETURN_IF_ERROR(sites.Unpair());
    for (const lab::Host& host : spec.AllHosts()) {
      if (host.kind != lab::Host::Kind::kBackend) continue;
      const std::string port = std::to_string(7000 + host.index);
      if (!redis)
        RETURN_IF_ERROR(sites.lab_
                            ->Start(host.Name(), {Path(BEAVER_BUILD) / "test-bin/logged-store",
                                                  port, ships ? "" : "plain"})
                            .status());
      if (!redis || ships || !host.standby) continue;
      RETURN_IF_ERROR(sites.lab_
                          ->Run(host.Name(), {"redis-cli", "-p", port, "replicaof",
                                              host.Partner().Address(lab::kBackendNet), port})
                          .status());
    }
    std::this_thread::sleep_for(2s);
    if (ships && !lab::WaitUntil([&] { return sites.Standby().watermark() != 0; }, 5min))
      return Failure("the standby has no watermark");
    return sites;
  }

  // In milliseconds: from when a write is sent on the primary's host until the standby's service
  // has it, less the link's delay. The first look is at the earliest moment that it could be there.
  double Lag() const {
    test::RedisClient primary(lab_->lab(), "backend0", "127.0.0.1", 7000);
    test::RedisClient standby(lab_->lab(), "standby0", "127.0.0.1", 7000);
    std::mt19937 random(1);
    Samples lags;
    while (lags.values.size() < 100) {
      std::this_thread::sleep_for(random() % 20'000 * 1us);
      const auto start = SteadyClock::now();
      const std::string value = primary.Call({"INCR", "lag"});
      std::this_thread::sleep_until(start + kWan);
      while (standby.Call({"GET", "lag"}) != value) std::this_thread::sleep_for(100us);
      lags.values.push_back(Milliseconds(SteadyClock::now() - start - kWan));
    }
    return lags.Median();
  }

  // SETs a second, through the VIP.
  StatusOr<double> Throughput() const {
    ASSIGN_OR_RETURN(
        const std::string out,
        lab_->Run("client", {"redis-benchmark", "-h", lab::kVip, "-p", "7000", "-t", "set", "-r",
                             "100000", "-d", "100", "-c", "50", "-n", "60000", "--csv"}));
    return NumberAfter(out, "\"SET\",\"");
  }

  // The percentage of all cores that the primary's controller, SLBs and agents take.
  double PrimaryCpu() const {
    const auto used = [&] {
      Nanos total{};
      for (const lab::Host& host : lab_->lab().spec().Hosts()) {
        const std::vector<lab::Process> processes = lab_->lab().Processes(host);
        if (host.kind != lab::Host::Kind::kRouter && !processes.empty())
          total += processes.back().CpuTime();
      }
      return total;
    };
    const Nanos before = used();
    std::this_thread::sleep_for(4s);
    return 100 * Milliseconds(used() - before) / 4000 / std::thread::hardware_concurrency();
  }

  // From when the new agent is started until the standby has a write from after that.
  StatusOr<double> Recovery(const std::string& host) const {
    test::RedisClient primary(lab_->lab(), "backend0", "127.0.0.1", 7000);
    test::RedisClient standby(lab_->lab(), "standby0", "127.0.0.1", 7000);
    RETURN_IF_ERROR(lab::EndProcesses(
        {lab_->lab().Processes(*lab_->lab().spec().FindHost(host)).back()}, SIGKILL));
    std::this_thread::sleep_for(100ms);
    const std::string value = primary.Call({"INCR", "lag"});
    const auto start = SteadyClock::now();
    auto started = std::async(std::launch::async, [&] { return lab_->lab().Start(host); });
    while (standby.Call({"GET", "lag"}) != value) std::this_thread::sleep_for(1ms);
    const double took = Milliseconds(SteadyClock::now() - start);
    RETURN_IF_ERROR(started.get());
    return took;
  }

  StatusOr<double> Promotion() const {
    RETURN_IF_ERROR(lab_->lab().Disaster());
    std::this_thread::sleep_for(200ms);
    v1::PromoteRequest request;
    request.set_group(lab::kGroup);
    ASSIGN_OR_RETURN(const v1::PromoteReport report,
                     AdminClient(lab_->lab().Standby().ControllerTarget()).Promote(request));
    return Milliseconds(Nanos(report.took_ns()));
  }

 private:
  v1::SiteStatus Standby() const {
    const auto status = AdminClient(lab_->lab().Standby().ControllerTarget()).GetStandby();
    return status.ok() ? status->groups(0) : v1::SiteStatus();
  }

  Status Unpair() const {
    for (const lab::Lab& site : {lab_->lab(), lab_->lab().Standby()}) {
      const AdminClient admin(site.ControllerTarget());
      ASSIGN_OR_RETURN(v1::Services services, admin.GetConfig());
      v1::Group& group = *services.mutable_groups(0);
      group.clear_pairing();
      for (v1::Backend& backend : *group.mutable_backends()) backend.clear_partner();
      v1::ApplyConfigRequest request;
      request.set_yaml(FormatServices(services));
      RETURN_IF_ERROR(admin.ApplyConfig(request).status());
    }
    return OkStatus();
  }

  std::unique_ptr<BenchLab> lab_;
};

Status MeasureService(bool redis, Figures& figures) {
  const std::string name = redis ? "Redis" : "libbeaver";
  Figure lag{name + ": median lag beyond the link's delay",
             "ms",
             {},
             "",
             {},
             Score::kValue,
             {},
             redis ? 15 : 5};
  Figure cpu{name + ": the primary's daemons, 200 cuts a second",
             "% of the cores",
             {},
             "",
             {},
             Score::kValue,
             {},
             5};
  Figure promotion{name + ": promote", "ms", {}, "", {}, Score::kValue, {}, 25};
  Figure at_primary{name + ": caught up after a primary's agent starts",
                    "ms",
                    {},
                    "",
                    {},
                    Score::kValue,
                    {},
                    300};
  Figure at_standby{name + ": the same for a standby's", "ms", {}, "", {}, Score::kValue, {}, 300};
  for (int run = 0; run < 3; ++run) {
    ASSIGN_OR_RETURN(const Sites sites, Sites::Up(redis, 3));
    lag.value.values.push_back(sites.Lag());
    cpu.value.values.push_back(sites.PrimaryCpu());
    ASSIGN_OR_RETURN(at_primary.value.values.emplace_back(), sites.Recovery("backend0"));
    ASSIGN_OR_RETURN(at_standby.value.values.emplace_back(), sites.Recovery("standby0"));
    ASSIGN_OR_RETURN(promotion.value.values.emplace_back(), sites.Promotion());
  }
  figures.insert(figures.end(), {lag, cpu, at_primary, at_standby, promotion});

  Figure slow_lag{name + ": lag with a cut every 20 ms", "ms"};
  Figure slow_cpu{name + ": the daemons with a cut every 20 ms", "% of the cores"};
  for (int run = 0; run < 2; ++run) {
    ASSIGN_OR_RETURN(const Sites sites, Sites::Up(redis, 3, true, 20ms));
    slow_lag.value.values.push_back(sites.Lag());
    slow_cpu.value.values.push_back(sites.PrimaryCpu());
  }
  figures.insert(figures.end(), {slow_lag, slow_cpu});

  const auto throughput = [redis](bool ships, Nanos interval) -> Trial {
    return [=]() -> StatusOr<double> {
      ASSIGN_OR_RETURN(const Sites sites, Sites::Up(redis, 1, ships, interval));
      return sites.Throughput();
    };
  };
  ASSIGN_OR_RETURN(
      const std::vector<Samples> rates,
      Interleave(5, {throughput(true, 5ms), throughput(true, 20ms), throughput(false, 5ms)}));
  const char* baseline = redis ? "one plain replica" : "no log";
  figures.push_back({name + ": throughput", "SETs/s", rates[0], baseline, rates[2], Score::kRatio,
                     redis ? 0.9 : 0.95});
  figures.push_back({name + ": throughput with a cut every 20 ms", "SETs/s", rates[1], baseline,
                     rates[2], Score::kRatio});
  return OkStatus();
}

}  // namespace

StatusOr<Figures> MeasureStandby(const Path& /*scratch*/) {
  Figures figures;
  for (const bool redis : {false, true}) RETURN_IF_ERROR(MeasureService(redis, figures));
  // At the default interval, 64 agents would saturate two cores.
  const auto lag = [](int shards) -> Trial {
    return [=]() -> StatusOr<double> {
      ASSIGN_OR_RETURN(const Sites sites, Sites::Up(false, shards, true, 25ms));
      return sites.Lag() + Milliseconds(kWan);
    };
  };
  ASSIGN_OR_RETURN(const std::vector<Samples> lags, Interleave(2, {lag(32), lag(2)}));
  figures.push_back({"Lag at 32 shards, with the link's delay and a cut every 25 ms", "ms", lags[0],
                     "2 shards", lags[1], Score::kRatio});
  return figures;
}

}  // namespace beaver::bench
