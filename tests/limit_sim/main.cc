#include "common/command_line.h"
#include "tests/limit_sim/mishaps.h"

namespace beaver::limit_sim {
namespace {

Status Measure(const char* what, World& world, Nanos time, double wanted) {
  world.Run(time);
  const std::optional<Nanos> settled = world.TimeToSettle(wanted);
  world.Run(3s);
  const auto [mean, most] = world.BytesSent();
  fmt::print("{:<28} {:>10} {:>9.3f} {:>8} {:>10.1f} {:>10.1f}\n", what,
             settled ? FormatDuration(*settled) : "never", world.Delivered(3s), world.dropped(),
             mean / 1000, most / 1000);
  std::fflush(stdout);
  if (settled && std::abs(world.Delivered(3s) - wanted) <= 0.05 * wanted) return OkStatus();
  return Failure("{}: it did not stay within 5 % of {}", what, wanted);
}

Status Simulate(const Setup& setup, Nanos mishaps) {
  fmt::print("{} limiters, seed {}\n{:<28} {:>10} {:>9} {:>8} {:>10} {:>10}\n", setup.limiters,
             setup.seed, "", "SETTLED", "DELIVERED", "DROPPED", "MEAN kB/s", "MOST kB/s");
  World world(setup);
  const int last = setup.limiters - 1;
  world.Run(2s);
  world.SetAllDemand(3);
  Status status = Measure("3 times, spread evenly", world, 2s, 1);
  world.SetAllDemand(0);
  world.SetDemand(0, 3);
  status.Update(Measure("3 times, on one", world, 5s, 1));
  world.SetDemand(0, 0);
  world.SetDemand(last, 3);
  status.Update(Measure("moved to another", world, 5s, 1));
  world.SetAllDemand(0);
  for (int i = 0; i < 3; ++i) world.SetDemand(i, std::array{0.6, 0.15, 0.05}[i]);
  status.Update(Measure("0.8 times, on three", world, 5s, 0.8));

  world.SetAllDemand(0);
  world.SetDemand(0, 3);
  world.SetLoss(0.25);
  status.Update(Measure("on one, with 25 % loss", world, 6s, 1));
  world.SetLoss(0);
  std::vector<int> side = {world.ServerNode(0)};
  for (int i = 0; i < setup.limiters / 3; ++i) side.push_back(i);
  world.Isolate(side);
  world.SetDemand(last, 3);
  status.Update(Measure("a third cut off, both busy", world, 7s, 1));
  RunMishaps(world, setup, mishaps);
  status.Update(Measure("after the random mishaps", world, 10s, 1));

  fmt::print("The worst 2 s had {:.3f} of the limit.\n", world.WorstTwoSeconds());
  if (world.WorstTwoSeconds() > 1.05) status.Update(Failure("it went over 1.05 of the limit"));
  return status;
}

int Main(int argc, char** argv) {
  CLI::App app("Simulates a rate limit over many limiters, through cuts, partitions and crashes.",
               "beaver-limit-sim");
  Setup setup{.limiters = 182, .limit = 200'000};
  Nanos mishaps = 1min;
  int seeds = 1;
  app.option_defaults()->always_capture_default();
  app.add_option("--limiters", setup.limiters, "How many")->check(CLI::Range(3, 8192));
  app.add_option("--seed", setup.seed, "The first seed");
  app.add_option("--seeds", seeds, "How many to run")->check(CLI::PositiveNumber);
  AddDurationOption(app, "--for", mishaps, "Simulated time with random mishaps (default 1m)");
  AddDurationOption(app, "--latency", setup.latency, "The least for a datagram (default 1ms)");
  if (const auto code = ParseCommandLine(app, argc, argv)) return *code;
  setup.latency = std::max<Nanos>(setup.latency, 1us);
  Status status;
  for (int i = 0; i < seeds && status.ok(); ++i, ++setup.seed) status = Simulate(setup, mishaps);
  return ExitWith(status);
}

}  // namespace
}  // namespace beaver::limit_sim

int main(int argc, char** argv) { return beaver::limit_sim::Main(argc, argv); }
