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

struct Downloads {
  Samples total;
  Samples first_part;
  Samples second_part;
  Samples fairness;
  Samples worst;
};

// Three runs in a row. The first backend has 40 flows, or all.
Downloads Download(const lab::Lab& lab, const std::vector<int>& flows, const std::string& control,
                   Nanos time) {
  // A segment has 1,400 bytes of payload, at the MSS that a VIP offers and with TCP's timestamps.
  constexpr double kPayloadASecond = 30e6 / 8 * 1400 / 1452;
  const test::DownloadLoad load(lab, flows, control);
  const auto sum = [](const auto& bytes) {
    return std::accumulate(bytes.begin(), bytes.end(), 0.0);
  };
  Wait(4s);
  Downloads result;
  for (int run = 0; run < 3; ++run) {
    const std::vector<uint64_t> before = load.Bytes();
    const WallTime start = WallNow();
    std::map<WallTime, double> totals;
    double worst = 0;
    for (; WallNow() < start + time; std::this_thread::sleep_for(20ms)) {
      const double total = totals[WallNow()] = sum(load.Bytes());
      worst = std::max(worst, total - totals.lower_bound(totals.rbegin()->first - 2s)->second);
    }
    std::vector<double> bytes;
    for (const uint64_t after : load.Bytes()) bytes.push_back(after - before[bytes.size()]);
    const double total = sum(bytes);
    const double first = sum(std::span(bytes).first(flows.front())) / total;
    result.total.values.push_back(total / kPayloadASecond /
                                  (Milliseconds(WallNow() - start) / 1000));
    result.first_part.values.push_back(first * 3 / 2);
    result.second_part.values.push_back((1 - first) * 3);
    result.fairness.values.push_back(
        total * total / std::inner_product(bytes.begin(), bytes.end(), bytes.begin(), 0.0) /
        bytes.size());
    result.worst.values.push_back(worst / 2 / kPayloadASecond);
  }
  return result;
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
  ASSIGN_OR_RETURN(const auto bench, BenchLab::Up({.backends = 2, .app = "none"}));
  test::SetLimits(bench->lab(), {"name: uplink, out: 30Mbit/s"});
  RETURN_IF_ERROR(AwaitViews(bench->lab(), "backend0 backend1", true));
  Figures figures;
  for (const std::string control : {"cubic", "bbr"}) {
    const Downloads many = Download(bench->lab(), {40, 20}, control, 10s);
    const std::string name = "60 flows, " + control;
    figures.push_back(NearOne(name, many.total));
    figures.push_back(NearOne(name + ": the backend with 40", many.first_part, "of 2/3", 0.1));
    figures.push_back(NearOne(name + ": the backend with 20", many.second_part, "of 1/3", 0.1));
    figures.push_back({.name = name + ": fairness",
                       .unit = "Jain's index",
                       .value = many.fairness,
                       .at_least = 0.9});
    figures.push_back({.name = name + ": worst 2 s",
                       .unit = "of the limit",
                       .value = many.worst,
                       .at_most = 1.05});
  }
  const Downloads one = Download(bench->lab(), {1}, "cubic", 4s);
  figures.push_back(NearOne("One flow", one.total));
  figures.push_back({.name = "One flow: worst 2 s", .unit = "of the limit", .value = one.worst});
  return figures;
}

}  // namespace beaver::bench
