// What a backup costs the traffic, and how long a restore takes.

#include <absl/cleanup/cleanup.h>

#include "tests/bench/bench_lab.h"

namespace beaver::bench {
namespace {

constexpr int kBackups = 41;

StatusOr<v1::Snapshot> Backup(const BenchLab& lab) {
  v1::TakeSnapshotRequest request;
  request.set_vip(lab::kVip);
  request.set_timeout_ns(Nanos(1min).count());
  ASSIGN_OR_RETURN(v1::Snapshot snapshot, lab.admin().TakeSnapshotWithRetries(request, 20));
  if (snapshot.verdict() == v1::VERDICT_ACCEPTED) return snapshot;
  return Failure("{}", snapshot.detail());
}

// `own_time` gives the milliseconds that the server's last fork or call took on a backend.
Status MeasureHold(const BenchLab& lab, const std::string& name, const std::vector<Command>& loads,
                   const std::function<StatusOr<double>(int)>& own_time, Figures& figures) {
  std::vector<lab::Process> clients;
  const absl::Cleanup stop = [&] { lab::EndProcesses(clients, SIGKILL).IgnoreError(); };
  for (const Command& load : loads) {
    ASSIGN_OR_RETURN(clients.emplace_back(), lab.Start("client", load));
  }
  Figure figure{.name = name + ": packets held",
                .unit = "ms",
                .baseline_name = "its own call",
                .score = Score::kDifference,
                .at_most = 5};
  for (int i = 0; i < kBackups; ++i) {
    ASSIGN_OR_RETURN(const v1::Snapshot snapshot, Backup(lab));
    for (int backend = 0; backend < snapshot.backends_size(); ++backend) {
      const auto& recorders = snapshot.backends(backend).recorders();
      const Nanos held(std::ranges::max(recorders, {}, &v1::RecorderResult::held_ns).held_ns());
      if (held == 0ns) continue;
      figure.value.values.push_back(Milliseconds(held));
      ASSIGN_OR_RETURN(figure.baseline.values.emplace_back(), own_time(backend));
    }
  }
  if (figure.value.values.size() < kBackups)
    return Failure("{} held too few packets to tell", name);
  figures.push_back(std::move(figure));
  return OkStatus();
}

Status MeasureRedisHold(const std::string& app, int backends, Figures& figures) {
  ASSIGN_OR_RETURN(const auto lab, BenchLab::Up({.backends = backends, .app = app}));
  std::vector<Command> loads;
  for (int shard = 0; shard < (app == "redis-cluster" ? 1 : backends); ++shard) {
    loads.push_back({"redis-benchmark", "-h", lab::kVip, "-p", std::to_string(7000 + shard), "-t",
                     "set", "-r", "10000", "-n", "100000000", "-c", "3"});
    if (app == "redis-cluster") loads.back().emplace_back("--cluster");
  }
  const auto fork_time = [&](int backend) -> StatusOr<double> {
    ASSIGN_OR_RETURN(
        const std::string info,
        lab->Run("backend" + std::to_string(backend),
                 {"redis-cli", "-p", std::to_string(7000 + backend), "info", "stats"}));
    ASSIGN_OR_RETURN(const double microseconds, NumberAfter(info, "latest_fork_usec:"));
    return microseconds / 1000;
  };
  return MeasureHold(*lab, fmt::format("{} × {}", backends, app), loads, fork_time, figures);
}

Status MeasurePostgresHold(const Path& scratch, Figures& figures) {
  ASSIGN_OR_RETURN(const auto lab, BenchLab::Up({.app = "postgres"}));
  RETURN_IF_ERROR(WriteFile(scratch / "load.sql", "select txid_current();\n"));
  std::vector<Command> loads;
  for (int shard = 0; shard < 3; ++shard) {
    loads.push_back({"pgbench", "-n", "-h", lab::kVip, "-p", std::to_string(5432 + shard), "-U",
                     "postgres", "-c", "3", "-T", "600", "-f", scratch / "load.sql", "postgres"});
  }
  // As the server times it.
  const auto call_time = [&](int backend) -> StatusOr<double> {
    ASSIGN_OR_RETURN(
        const std::string plan,
        lab->Run("client",
                 {"psql", "-X", "-h", lab::kVip, "-p", std::to_string(5432 + backend), "-U",
                  "postgres", "-c", "explain analyze select pg_create_restore_point('bench')"}));
    return NumberAfter(plan, "Execution Time:");
  };
  return MeasureHold(*lab, "3 × postgres", loads, call_time, figures);
}

StatusOr<double> PeakMebibytes(const BenchLab& lab, lab::Host::Kind kind) {
  ASSIGN_OR_RETURN(
      const std::string status,
      ReadFile(fmt::format("/proc/{}/status", lab.lab().Processes({kind}).back().pid)));
  ASSIGN_OR_RETURN(const double kibibytes, NumberAfter(status, "VmHWM:"));
  return kibibytes / 1024;
}

// Values of random hexadecimal digits, which Redis stores as they are and zstd halves.
Status Fill(const BenchLab& lab, int value_size) {
  constexpr int kKeyOverhead = 14;
  const std::string script =
      "local parts = {} for i = 1, 50000 do parts[i] = redis.sha1hex(i) end local pool = "
      "table.concat(parts) "
      "for i = 1, ARGV[1] do local at = math.random(1000000) "
      "redis.call('set', 'key:' .. i, pool:sub(at, at + ARGV[2] - 1)) end";
  RETURN_IF_ERROR(lab.Run("backend0", {"redis-cli", "-e", "-p", "7000", "config", "set",
                                       "rdbcompression", "no"})
                      .status());
  return lab
      .Run("backend0",
           {"redis-cli", "-e", "-p", "7000", "eval", script, "0",
            std::to_string((1 << 30) / (value_size + kKeyOverhead)), std::to_string(value_size)})
      .status();
}

StatusOr<double> SecondsOf(const std::function<Status()>& work) {
  const auto start = SteadyClock::now();
  RETURN_IF_ERROR(work());
  return Milliseconds(SteadyClock::now() - start) / 1000;
}

// By Redis's own log, with the file in the page cache.
StatusOr<double> RedisLoadSeconds(const BenchLab& lab) {
  const Path log = lab.lab().spec().Folder({lab::Host::Kind::kBackend}) / "redis.log";
  RETURN_IF_ERROR(lab.lab().StopApp("backend0"));
  RETURN_IF_ERROR(WriteFile(log, ""));
  RETURN_IF_ERROR(lab.lab().StartApp("backend0"));
  StatusOr<double> seconds;
  lab::WaitUntil(
      [&] {
        return (seconds = NumberAfter(ReadFile(log).value_or(""), "DB loaded from disk:")).ok();
      },
      5min);
  return seconds;
}

Status MeasureRestore(int value_size, Figures& figures) {
  ASSIGN_OR_RETURN(const auto lab, BenchLab::Up({.slbs = 1, .backends = 1, .app = "redis-shards"}));
  RETURN_IF_ERROR(Fill(*lab, value_size));
  ASSIGN_OR_RETURN(const v1::Snapshot snapshot, Backup(*lab));
  const Trial restore = [&]() -> StatusOr<double> {
    RETURN_IF_ERROR(lab->lab().WipeApp("backend0"));
    return SecondsOf([&] {
      return lab->Run("client", {"beaverctl", "restore", snapshot.id(), "--yes", "--no-snapshot"})
          .status();
    });
  };
  ASSIGN_OR_RETURN(const auto times,
                   Interleave(3, {restore, [&] { return RedisLoadSeconds(*lab); }}));
  const std::string name =
      fmt::format("Restoring {} of {}-byte values", FormatSize(snapshot.size()), value_size);
  figures.push_back({name, "s", times[0], "Redis's load", times[1], Score::kRatio, {}, 1.5});
  for (const auto& [daemon, kind] : {std::pair("agent", lab::Host::Kind::kBackend),
                                     std::pair("controller", lab::Host::Kind::kController)}) {
    ASSIGN_OR_RETURN(const double peak, PeakMebibytes(*lab, kind));
    figures.push_back({.name = fmt::format("That: the {}'s peak memory", daemon),
                       .unit = "MiB",
                       .value = {{peak}},
                       .at_most = 128});
  }
  return OkStatus();
}

}  // namespace

StatusOr<Figures> MeasureHolds(const Path& scratch) {
  Figures figures;
  RETURN_IF_ERROR(MeasureRedisHold("redis-shards", 3, figures));
  RETURN_IF_ERROR(MeasureRedisHold("redis-cluster", 6, figures));
  RETURN_IF_ERROR(MeasurePostgresHold(scratch, figures));
  return figures;
}

StatusOr<Figures> MeasureRestores(const Path& scratch) {
  const Path labs = lab::LabsFolder();
  setenv("BEAVER_LAB_DIR", scratch.c_str(), 1);  // A real disk.
  const absl::Cleanup back = [&] { setenv("BEAVER_LAB_DIR", labs.c_str(), 1); };
  Figures figures;
  for (const int value_size : {100, 10000}) RETURN_IF_ERROR(MeasureRestore(value_size, figures));
  return figures;
}

}  // namespace beaver::bench
