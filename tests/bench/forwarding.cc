// "beaver-slb replay --loop", beside testpmd on the same capture and core.

#include <sched.h>

#include <csignal>
#include <random>

#include "tests/bench/figure.h"
#include "tests/support/packets.h"
#include "tools/lab/process.h"

namespace beaver::bench {
namespace {

struct Shape {
  uint32_t flows = 4096;
  bool ipv6 = false;
  uint32_t services = 1;  // Each has a VIP of its own.
  uint32_t backends = 64;
  size_t frame_size = 60;  // At least.
  std::string limit;
};

struct Workload {
  Path services;
  Path capture;
  uint32_t flows;
};

std::string VipOf(const Shape& shape, uint32_t service) {
  return shape.ipv6 ? "2001:db8:100::10" : IpAddress::FromV4(0xc6130000 + service).ToString();
}

// A group has at most 8,192 backends, so more are split over two.
std::string ServicesOf(const Shape& shape) {
  const uint32_t groups = shape.backends > 8192 ? 2 : 1;
  std::string text = "groups:\n";
  for (uint32_t group = 0; group < groups; ++group) {
    text += fmt::format("- name: g{}\n  services:\n", group);
    for (uint32_t i = group; i < shape.services; i += groups)
      text += fmt::format("  - {{vip: \"{}\", protocol: tcp, port: 80}}\n", VipOf(shape, i));
    if (!shape.limit.empty()) text += fmt::format("  limits: [{{name: high, {}}}]\n", shape.limit);
    text += "  backends:\n";
    for (uint32_t i = group; i < shape.backends; i += groups) {
      text += fmt::format("  - {{name: web{}, address: \"{}\"}}\n", i,
                          shape.ipv6 ? fmt::format("2001:db8:1::{:x}", i + 1)
                                     : IpAddress::FromV4(0xc6120100 + i).ToString());
    }
  }
  return text;
}

// One TCP frame for each flow.
StatusOr<Workload> Prepare(const Path& scratch, const Shape& shape) {
  static int number = 0;
  const Workload workload{scratch / fmt::format("{}.yaml", ++number),
                          scratch / fmt::format("{}.pcap", number), shape.flows};
  std::mt19937 random(1);
  std::vector<test::Bytes> frames;
  for (uint32_t i = 0; i < shape.flows; ++i) {
    const size_t headers = shape.ipv6 ? 74 : 54;
    frames.push_back(test::Frame(test::IpPacket{
        .source = shape.ipv6 ? fmt::format("2001:db8:19::{:x}:{:x}", i >> 16, i & 0xffff)
                             : IpAddress::FromV4(0x64400000 + i).ToString(),
        .destination = VipOf(shape, random() % shape.services),
        .source_port = static_cast<uint16_t>(random() | 1024),
        .payload = test::Bytes(std::max(shape.frame_size, headers) - headers)}
                                     .Build()));
  }
  RETURN_IF_ERROR(WriteFile(workload.services, ServicesOf(shape)));
  RETURN_IF_ERROR(WriteFile(workload.capture, test::ToPcap(frames)));
  return workload;
}

StatusOr<lab::Output> RunReplay(const Workload& workload, const Command& options,
                                const char* seconds) {
  Command command = {"time",
                     "--format=peak %M",
                     Built("beaver-slb"),
                     "replay",
                     "--services",
                     workload.services,
                     "--in",
                     workload.capture,
                     "--loop",
                     seconds,
                     "--mtu",
                     "1600"};
  command.insert(command.end(), options.begin(), options.end());
  ASSIGN_OR_RETURN(lab::Output output, lab::Run(command));
  if (output.exit_code == 0 && output.out.find("drop_") == std::string::npos) return output;
  return Failure("replay failed or dropped packets: {}{}", output.out, output.err);
}

// In Mpps.
Trial Beaver(const Workload& workload, const Command& options = {}, const char* seconds = "1.5") {
  return [=]() -> StatusOr<double> {
    ASSIGN_OR_RETURN(const lab::Output output, RunReplay(workload, options, seconds));
    return NumberAfter(output.out.substr(0, output.out.size() - 1), "\n");
  };
}

// It prints its rate every second. The second full one counts.
Trial Testpmd(const Workload& workload) {
  return [=]() -> StatusOr<double> {
    cpu_set_t allowed;
    sched_getaffinity(0, sizeof allowed, &allowed);
    std::vector<int> cpus;
    for (int cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
      if (CPU_ISSET(cpu, &allowed)) cpus.push_back(cpu);
    }
    const Path log = workload.capture.native() + ".log";
    RETURN_IF_ERROR(WriteFile(log, ""));
    ASSIGN_OR_RETURN(
        const lab::Process testpmd,
        lab::Process::Start(
            {"dpdk-testpmd",
             "--no-pci",
             "--no-huge",
             "--no-shconf",
             "--no-telemetry",
             "-m",
             std::to_string(256 + workload.flows / 1400),
             fmt::format("--lcores=0@{},1@{}", cpus.front(), cpus.back()),
             "--vdev",
             fmt::format("net_pcap0,rx_pcap={},infinite_rx=1", workload.capture.native()),
             "--",
             "--forward-mode=macswap",
             "--mbuf-size",
             "384",
             "--max-pkt-len",
             "200",
             "--no-flush-rx",
             "--total-num-mbufs",
             std::to_string(workload.flows + 8192),
             "--stats-period",
             "1"},
            log));
    std::string output;
    const auto printed_thrice = [&] {
      output = ReadFile(log).value_or("");
      int count = 0;
      for (size_t at = 0; (at = output.find("Tx-bps", at + 1)) != std::string::npos;) ++count;
      return count >= 3 || !testpmd.Alive();
    };
    lab::WaitUntil(printed_thrice, 1min);
    RETURN_IF_ERROR(lab::EndProcesses({testpmd}, SIGKILL));
    ASSIGN_OR_RETURN(const double rate, NumberAfter(output, "Tx-pps:"));
    return rate / 1e6;
  };
}

// Adds the rate, the peak memory and the start-up time of the first run, beside those of the
// second.
Status Compare(const std::string& what, const std::string& than,
               const std::array<std::pair<Workload, Command>, 2>& runs, Figures& figures) {
  std::array<Samples, 2> memory;
  std::array<Samples, 2> start_up;
  std::vector<Trial> trials;
  for (const size_t i : {0, 1}) {
    trials.emplace_back([&, i]() -> StatusOr<double> {
      const auto start = SteadyClock::now();
      ASSIGN_OR_RETURN(const lab::Output output, RunReplay(runs[i].first, runs[i].second, "3"));
      start_up[i].values.push_back(Milliseconds(SteadyClock::now() - start - 3s));
      ASSIGN_OR_RETURN(const double kib, NumberAfter(output.err, "peak"));
      memory[i].values.push_back(kib / 1024);
      return NumberAfter(output.out.substr(0, output.out.size() - 1), "\n");
    });
  }
  ASSIGN_OR_RETURN(const auto rates, Interleave(3, trials));
  figures.push_back({what + ": rate", "Mpps", rates[0], than, rates[1], Score::kRatio});
  figures.push_back(
      {what + ": peak memory", "MiB", memory[0], than, memory[1], Score::kDifference});
  figures.push_back(
      {what + ": start and stop", "ms", start_up[0], than, start_up[1], Score::kDifference});
  return OkStatus();
}

}  // namespace

StatusOr<Figures> MeasureForwarding(const Path& scratch) {
  ASSIGN_OR_RETURN(const Workload usual, Prepare(scratch, {}));
  ASSIGN_OR_RETURN(const Workload million, Prepare(scratch, {.flows = 1'000'000}));
  ASSIGN_OR_RETURN(const Workload ipv6, Prepare(scratch, {.ipv6 = true}));
  ASSIGN_OR_RETURN(const Workload services, Prepare(scratch, {.services = 1000}));
  ASSIGN_OR_RETURN(const Workload large, Prepare(scratch, {.frame_size = 1500}));
  ASSIGN_OR_RETURN(const auto few, Interleave(9, {Beaver(usual), Testpmd(usual)}));
  ASSIGN_OR_RETURN(const auto many, Interleave(5, {Beaver(million), Testpmd(million)}));
  ASSIGN_OR_RETURN(const auto kinds,
                   Interleave(5, {Beaver(ipv6), Beaver(services), Beaver(usual), Beaver(large),
                                  Beaver(usual, {"--vary-ports", "65536"})}));
  ASSIGN_OR_RETURN(const auto workers,
                   Interleave(9, {Beaver(usual, {"--workers", "2"}), Beaver(usual)}));
  ASSIGN_OR_RETURN(const auto snapshots,
                   Interleave(41, {Beaver(usual, {"--snapshot-rate", "65536"}, "0.4"),
                                   Beaver(usual, {}, "0.4")}));
  const auto kind = [&](const char* name, size_t index) {
    return Figure{name, "Mpps", kinds[index], "4,096 flows", kinds[2], Score::kRatio};
  };
  return Figures{
      {"4,096 flows", "Mpps", few[0], "testpmd", few[1], Score::kRatio, 0.5},
      {"1,000,000 flows", "Mpps", many[0], "testpmd", many[1], Score::kRatio, 0.55},
      kind("IPv6 in IPv6", 0),
      kind("1,000 services", 1),
      kind("1,500-byte frames", 3),
      kind("Every packet a new flow", 4),
      {"Two workers", "Mpps", workers[0], "one", workers[1], Score::kRatio, 1.8},
      {"Snapshots at 65,536 Hz", "Mpps", snapshots[0], "none", snapshots[1], Score::kRatio, 0.98}};
}

StatusOr<Figures> MeasureLimitCosts(const Path& scratch) {
  ASSIGN_OR_RETURN(const Workload usual, Prepare(scratch, {}));
  Figures figures;
  for (const auto& [name, limit] :
       {std::pair("`packets`", "packets: 500000000/s"),
        {"`connections`", "connections: 500000000/s"},
        {"`in`", "in: 400Gbit/s"},
        {"`packets`, `per: client`", "packets: 1000000/s, per: client"}}) {
    ASSIGN_OR_RETURN(const Workload limited, Prepare(scratch, {.limit = limit}));
    ASSIGN_OR_RETURN(const auto rates,
                     Interleave(41, {Beaver(limited, {}, "0.2"), Beaver(usual, {}, "0.2")}));
    figures.push_back({name, "Mpps", rates[0], "no limit", rates[1], Score::kRatio, 0.93});
  }
  return figures;
}

StatusOr<Figures> MeasureGrowth(const Path& scratch) {
  ASSIGN_OR_RETURN(const Workload usual, Prepare(scratch, {}));
  ASSIGN_OR_RETURN(const Workload services, Prepare(scratch, {.flows = 65536, .services = 1000}));
  ASSIGN_OR_RETURN(const Workload more_services,
                   Prepare(scratch, {.flows = 65536, .services = 10'000}));
  ASSIGN_OR_RETURN(const Workload backends,
                   Prepare(scratch, {.flows = 65536, .services = 2, .backends = 1000}));
  ASSIGN_OR_RETURN(const Workload more_backends,
                   Prepare(scratch, {.flows = 65536, .services = 2, .backends = 10'000}));
  constexpr double kFlowsAdded = 9 << 20;
  Figures figures;
  RETURN_IF_ERROR(Compare("10 Mi flows", "1 Mi",
                          {{{usual, {"--flows", std::to_string(10 << 20), "--vary-ports", "2560"}},
                            {usual, {"--vary-ports", "256"}}}},
                          figures));
  Samples per_flow = figures[1].Scores();
  for (double& bytes : per_flow.values) bytes *= (1 << 20) / kFlowsAdded;
  figures.push_back(
      {.name = "Memory for each further flow", .unit = "bytes", .value = per_flow, .at_most = 64});
  RETURN_IF_ERROR(
      Compare("10,000 services", "1,000", {{{more_services, {}}, {services, {}}}}, figures));
  RETURN_IF_ERROR(
      Compare("10,000 backends", "1,000", {{{more_backends, {}}, {backends, {}}}}, figures));
  return figures;
}

}  // namespace beaver::bench
