// What entering and leaving libbeaver's guard costs when there is no new id, beside a shared lock.

#include <benchmark/benchmark.h>

#include <shared_mutex>

#include "tests/support/fake_agent.h"

int main(int argc, char** argv) {
  const beaver::Path socket =
      std::filesystem::temp_directory_path() / fmt::format("guard-bench-{}", getpid());
  beaver::test::FakeAgent agent(socket);
  const beaver::Recorder recorder("bench");
  agent.Attach(recorder);
  unlink(socket.c_str());
  std::shared_mutex mutex;

  benchmark::RegisterBenchmark("guard", [&](benchmark::State& state) {
    for ([[maybe_unused]] auto step : state) const beaver::Guard guard(recorder);
  })->ThreadRange(1, 16);
  benchmark::RegisterBenchmark("shared_lock", [&](benchmark::State& state) {
    for ([[maybe_unused]] auto step : state) const std::shared_lock lock(mutex);
  })->ThreadRange(1, 16);
  benchmark::Initialize(&argc, argv);
  benchmark::RunSpecifiedBenchmarks();
}
