#include "common/command_line.h"
#include "tests/sim/world.h"

int main(int argc, char** argv) {
  namespace sim = beaver::sim;
  CLI::App app("Simulates Beaver under random mishaps, one seed after another.", "beaver-sim");
  uint64_t seed = 1;
  uint64_t wanted = 0;
  beaver::Nanos duration = std::chrono::seconds(1);
  int slbs = 0;
  int backends = 0;
  app.add_option("--seed", seed, "The first seed")->capture_default_str();
  app.add_option("--accepted", wanted, "Go on until this many were accepted (default: one seed)");
  beaver::AddDurationOption(app, "--for", duration, "Simulated time for each seed (default 1s)");
  app.add_option("--slbs", slbs, "In place of the seed's choice")->check(CLI::Range(1, 1024));
  app.add_option("--backends", backends, "In place of the seed's choice")
      ->check(CLI::Range(2, 8192));
  if (const auto code = beaver::ParseCommandLine(app, argc, argv)) return *code;

  sim::Report total;
  const uint64_t first_seed = seed;
  do {
    sim::Scenario scenario = sim::Scenario::Random(seed);
    scenario.duration = duration;
    if (slbs != 0) scenario.slbs = slbs;
    if (backends != 0) scenario.backends = backends;
    const sim::Report report = sim::Simulate(scenario);
    if (report.violations != 0) {
      return beaver::ExitWith(beaver::Failure("--seed {}: {}", seed, report.first_violation));
    }
    total.accepted += report.accepted;
    total.distinct += report.distinct;
    total.with_hold += report.with_hold;
    total.shipped += report.shipped;
    for (const auto& [reason, count] : report.rejected) total.rejected[reason] += count;
    ++seed;
  } while (total.accepted < wanted);
  fmt::print(
      "{} seed(s): {} accepted, {} states examined ({} with a hold), {} cuts shipped, none wrong\n",
      seed - first_seed, total.accepted, total.distinct, total.with_hold, total.shipped);
  for (const auto& [reason, count] : total.rejected) fmt::print("  {} {}\n", reason, count);
}
