#include "common/command_line.h"
#include "tests/standby_sim/world.h"

int main(int argc, char** argv) {
  namespace sim = beaver::standby_sim;
  CLI::App app("Simulates a standby's watermark, up to a disaster.", "beaver-standby-sim");
  sim::Scenario scenario;
  app.add_option("--seed", scenario.seed)->capture_default_str();
  app.add_option("--shards", scenario.shards)->check(CLI::Range(1, 8192))->capture_default_str();
  beaver::AddDurationOption(app, "--for", scenario.duration, "Simulated time (default 3s)");
  app.add_flag("--calm", scenario.calm, "With no faults");
  if (const auto code = beaver::ParseCommandLine(app, argc, argv)) return *code;

  const sim::Report report = sim::Simulate(scenario);
  if (!report.violation.empty())
    return beaver::ExitWith(beaver::Failure("--seed {}: {}", scenario.seed, report.violation));
  fmt::print(
      "{} watermarks, none wrong. From a cut until it is applied, beyond the link's delay: median "
      "{}, p99 {}\n",
      report.watermarks, beaver::FormatDuration(report.lag.Quantile(0.5)),
      beaver::FormatDuration(report.lag.Quantile(0.99)));
}
