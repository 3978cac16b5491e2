// The rate limits, with real traffic in a lab, measured at the receivers.

#include <numeric>

#include "tests/bench/bench_lab.h"
#include "tests/e2e/limit_loads.h"
#include "tools/lab/cuts.h"

namespace beaver::bench {
namespace {

using test::PacketLoad;
using test::WallNow;
using test::WallTime;

constexpr double kPacketLimit = 2000;
constexpr const char* kSixInOneView = "slb0 slb1 slb2 slb3 slb4 slb5";
constexpr const char* kSixInTwoViews = "slb0 slb1 | slb2 slb3 slb4 slb5";

Status AwaitViews(const lab::Lab& lab, const std::string& views, bool backends = false) {
  const auto has_them = [&] {
    std::this_thread::sleep_for(200ms);
    return test::ViewsOf(lab, backends) == views;
  };
  if (lab::WaitUntil(has_them, 20s)) return OkStatus();
  return Failure("the views are \"{}\", and not \"{}\"", test::ViewsOf(lab, backends), views);
}

// Returns when it started.
WallTime Wait(Nanos time) {
  const WallTime start = WallNow();
  std::this_thread::sleep_for(time + 50ms);
  return start;
}

Figure NearOne(std::string name, Samples value, std::string unit = "of the limit",
               double margin = 0.05) {
  return {.name = std::move(name),
          .unit = std::move(unit),
          .value = std::move(value),
          .at_least = 1 - margin,
          .at_most = 1 + margin};
}

// What arrives in each of three times 2 s, once it has settled.
Samples Delivered(const PacketLoad& load, double limit, Nanos settling = 1s) {
  Wait(settling);
  const WallTime start = Wait(6s);
  Samples samples;
  for (int i = 0; i < 3; ++i)
    samples.values.push_back(load.Rate(start + 2s * i, start + 2s * (i + 1)) / limit);
  return samples;
}

void MeasureShares(const lab::Lab& lab, Figures& figures) {
  PacketLoad load(lab, {});
  load.SetRates(std::vector(6, kPacketLimit / 2));
  figures.push_back(NearOne("3 times the limit, spread evenly", Delivered(load, kPacketLimit)));
  load.SetRates({3 * kPacketLimit});
  figures.push_back(NearOne("3 times the limit, on one SLB", Delivered(load, kPacketLimit)));

  Samples moves;
  for (size_t slb = 1; slb < 6; ++slb) {
    std::vector<double> rates(slb + 1);
    rates.back() = 3 * kPacketLimit;
    load.SetRates(rates);
    moves.values.push_back(Milliseconds(load.TimeToSettle(Wait(2500ms), kPacketLimit)));
  }
  figures.push_back(
      {.name = "Demand moves: within 5 % again", .unit = "ms", .value = moves, .at_most = 1000});

  Samples dropped;
  for (std::vector<double> rates :
       {std::vector{0.9}, {0.02, 0.28, 0.6}, {0, 0, 0, 0.45, 0.005, 0.45}}) {
    for (double& rate : rates) rate *= kPacketLimit;
    const auto count = [&] {
      const v1::FleetLimits limits = AdminClient(lab.ControllerTarget()).GetLimits().value();
      uint64_t sum = 0;
      for (const v1::LimiterStatus& slb : limits.teams(0).limiters())
        sum += slb.limits(0).dropped();
      return static_cast<double>(sum);
    };
    load.SetRates(rates);
    Wait(2s);
    const double before = count();
    Wait(5s);
    dropped.values.push_back(count() - before);
  }
  figures.push_back({.name = "0.9 of the limit, uneven: dropped in 5 s",
                     .unit = "packets",
                     .value = dropped,
                     .at_most = 0});
}

// The load is on the second SLB when the failure strikes, and then on the sixth too. So the sixth's
// side wants back what it has lent, while the second cannot be told.
Status MeasureFailures(const lab::Lab& lab, Figures& figures) {
  const std::vector<std::string> side = {"slb0", "slb1", "controller0"};
  const std::vector<std::string> rest = {"slb2", "slb3",        "slb4",
                                         "slb5", "controller1", "controller2"};
  std::vector<std::string> all = side;
  all.insert(all.end(), rest.begin(), rest.end());
  const std::vector<std::tuple<std::string, lab::Cut, std::string>> failures = {
      {"Full partition", {side, rest}, kSixInTwoViews},
      {"Cut between limiters", {{"slb1"}, {"slb3"}}, kSixInOneView},
      {"Partition of the servers",
       {{"controller0"}, {"controller1", "controller2"}},
       kSixInTwoViews},
      {"Cut between two servers", {{"controller0"}, {"controller2"}}, kSixInOneView},
      {"25 % loss", {all, all, false, 25}, kSixInOneView},
      {"One-way cuts",
       {{"slb1", "controller0"}, {"slb3", "slb5", "controller2"}, true},
       kSixInOneView}};
  PacketLoad load(lab, {});
  for (const auto& [name, cut, views] : failures) {
    load.SetRates({0, 2 * kPacketLimit});
    const WallTime start = Wait(2s);
    RETURN_IF_ERROR(AddCut(lab.spec(), cut));
    load.SetRates({0, 2 * kPacketLimit, 0, 0, 0, kPacketLimit});
    const Samples delivered = Delivered(load, kPacketLimit, 4s);
    if (const std::string seen = test::ViewsOf(lab); seen != views)
      return Failure("{}: the views are \"{}\", and not \"{}\"", name, seen, views);
    RETURN_IF_ERROR(HealCuts(lab.spec()));
    RETURN_IF_ERROR(AwaitViews(lab, kSixInOneView));
    Wait(2s);
    figures.push_back(NearOne(name + ": delivered", delivered));
    figures.push_back({.name = name + ": worst 2 s",
                       .unit = "of the limit",
                       .value = {{load.WorstTwoSeconds(start) / kPacketLimit}},
                       .at_most = 1.05});
  }
  return OkStatus();
}

void MeasureOtherKinds(const lab::Lab& lab, Figures& figures) {
  constexpr size_t kSize = 1000;
  constexpr double kOnTheWire = 8 * (kSize + 28);
  const std::vector<std::tuple<std::string, std::string, double, PacketLoad::Options>> kinds = {
      {"`in`", "in: 8Mbit/s", 8e6 / kOnTheWire, {kSize}},
      {"`out`, UDP", "out: 8Mbit/s", 8e6 / kOnTheWire, {kSize, true}},
      {"`per: client`", "packets: 500/s, per: client", 500, {}}};
  for (const auto& [name, entry, limit, options] : kinds) {
    test::SetLimits(lab, {"name: bench, " + entry});
    PacketLoad load(lab, options);
    load.SetRates(std::vector(6, limit / 2));
    figures.push_back(NearOne(name + " at 3 times, over six SLBs", Delivered(load, limit, 3s)));
  }
}

}  // namespace

StatusOr<Figures> MeasureLimits(const Path& /*scratch*/) {
  ASSIGN_OR_RETURN(const auto bench,
                   BenchLab::Up({.controllers = 3, .slbs = 6, .backends = 2, .app = "none"}));
  test::SetLimits(bench->lab(), {fmt::format("name: flood, packets: {}/s", kPacketLimit)});
  RETURN_IF_ERROR(AwaitViews(bench->lab(), kSixInOneView));
  Figures figures;
  MeasureShares(bench->lab(), figures);
  MeasureOtherKinds(bench->lab(), figures);
  test::SetLimits(bench->lab(), {fmt::format("name: flood, packets: {}/s", kPacketLimit)});
  Wait(2s);
  RETURN_IF_ERROR(MeasureFailures(bench->lab(), figures));
  return figures;
}

StatusOr<Figures> MeasureTcpUnderLimit(const Path& /*scratch*/) {
  constexpr double kBytesASecond = 30e6 / 8;
  constexpr double kPayloadPart =
      1400.0 / 1452;  // With TCP's timestamps, at the MSS that a VIP offers.
  constexpr int kSeconds = 10;
  ASSIGN_OR_RETURN(const auto bench, BenchLab::Up({.backends = 2, .app = "none"}));
  test::SetLimits(bench->lab(), {"name: uplink, out: 30Mbit/s"});
  RETURN_IF_ERROR(AwaitViews(bench->lab(), "backend0 backend1", true));
  const test::DownloadLoad load(bench->lab(), {40, 20});
  Wait(4s);
  std::array<Samples, 4> results;
  for (int run = 0; run < 3; ++run) {
    const std::vector<uint64_t> before = load.Bytes();
    std::this_thread::sleep_for(kSeconds * 1s);
    std::vector<double> bytes;
    for (const uint64_t after : load.Bytes()) bytes.push_back(after - before[bytes.size()]);
    const double total = std::accumulate(bytes.begin(), bytes.end(), 0.0);
    const double first = std::accumulate(bytes.begin(), bytes.begin() + 40, 0.0) / total;
    const double squares = std::inner_product(bytes.begin(), bytes.end(), bytes.begin(), 0.0);
    results[0].values.push_back(total / kPayloadPart / kSeconds / kBytesASecond);
    results[1].values.push_back(first * 3 / 2);
    results[2].values.push_back((1 - first) * 3);
    results[3].values.push_back(total * total / squares / bytes.size());
  }
  Figures figures;
  figures.push_back(NearOne("60 TCP flows under `out`", results[0]));
  figures.push_back(NearOne("The backend with 40", results[1], "of 2/3", 0.1));
  figures.push_back(NearOne("The backend with 20", results[2], "of 1/3", 0.1));
  figures.push_back({.name = "Fairness among the 60",
                     .unit = "Jain's index",
                     .value = results[3],
                     .at_least = 0.9});
  return figures;
}

}  // namespace beaver::bench
