// "beaver-example NAME BACKEND" serves, and "beaver-example NAME" runs the scenario. The script
// beside this file starts both in a lab.

#include "tools/examples/example.h"

int main(int argc, char** argv) try {
  const std::map<std::string, example::Example> examples = {{"bots", example::Bots()},
                                                            {"gc", example::GarbageCollection()},
                                                            {"inflight", example::InFlight()},
                                                            {"deadlock", example::Deadlock()}};
  const auto chosen = examples.find(argc > 1 ? argv[1] : "");
  if (chosen == examples.end() || argc > 3) {
    fmt::print(stderr, "Usage: beaver-example bots|gc|inflight|deadlock [BACKEND]\n");
    return 2;
  }
  std::setvbuf(stdout, nullptr, _IOLBF, 0);
  if (argc == 3) example::Serve(std::stoi(argv[2]), chosen->second.handler);
  if (chosen->second.scenario()) return 0;
  throw std::runtime_error("Beaver did not show what it must");
} catch (const std::exception& error) {
  std::fprintf(stderr, "beaver-example: %s\n", error.what());
  return 1;
}
