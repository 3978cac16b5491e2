#include <fmt/format.h>

#include <map>

#include "common/clock.h"
#include "proto/names.h"
#include "tools/beaverctl/render.h"
#include "tools/beaverctl/table.h"

namespace beaver::ctl {
namespace {

std::string DurationOrNothing(int64_t nanos) {
  return nanos == 0 ? "" : FormatDuration(Nanos(nanos));
}

std::string Heading(const v1::Snapshot& snapshot) {
  std::string text = RenderVerdict(snapshot) + "\n";
  text += fmt::format("  time     {}\n", snapshot.time());
  if (snapshot.window_ns() != 0) {
    text += fmt::format("  window   {}, {} ({} switch, {} timestamps)\n",
                        FormatDuration(Nanos(snapshot.window_ns())),
                        snapshot.slbs_size() == 1
                            ? "with no limit for one SLB"
                            : "tau_min " + FormatDuration(Nanos(snapshot.tau_min_ns())),
                        EnumName(snapshot.switch_mode()), EnumName(snapshot.timestamps()));
  }
  if (!snapshot.left_out().empty()) {
    text += fmt::format("  partial  without {}\n", fmt::join(snapshot.left_out(), ", "));
  }
  return text;
}

std::string SwitchTable(const v1::Snapshot& snapshot) {
  Table table({"SLB", "SWITCHED"});
  for (const v1::SlbResult& slb : snapshot.slbs()) {
    table.Add({slb.name(), slb.acked()
                               ? fmt::format("{} to {}", FormatDuration(Nanos(slb.earliest_ns())),
                                             FormatDuration(Nanos(slb.latest_ns())))
                               : "no ACK"});
  }
  return table.ToString();
}

struct TrafficSum {
  uint64_t clients = 0;
  uint64_t connections = 0;
  uint64_t packets = 0;
  uint64_t bytes = 0;
};

// By service and, if wanted, client.
std::map<std::pair<std::string, std::string>, TrafficSum> SumTraffic(
    const v1::TrafficCounts& counts, bool by_client) {
  std::map<std::pair<std::string, std::string>, TrafficSum> sums;
  for (const v1::TrafficCounts::Row& row : counts.rows()) {
    TrafficSum& sum =
        sums[{ServiceName(row.vip(), row.protocol(), row.port()), by_client ? row.client() : ""}];
    sum.clients += by_client || row.client().empty() ? 0 : 1;
    sum.connections += row.connections();
    sum.packets += row.packets();
    sum.bytes += row.bytes();
  }
  if (sums.empty()) sums[{}] = {};
  return sums;
}

std::string TrafficTable(const v1::Snapshot& snapshot, bool by_client) {
  Table table(
      {"BACKEND", "SERVICE", "CLIENT", ">CLIENTS", ">CONNECTIONS", ">PACKETS", ">BYTES", ">SINCE"});
  for (const v1::BackendResult& backend : snapshot.backends()) {
    for (const v1::RecorderResult& recorder : backend.recorders()) {
      if (!recorder.has_traffic()) continue;
      const uint64_t since = recorder.traffic().since_sid();
      for (const auto& [key, sum] : SumTraffic(recorder.traffic(), by_client)) {
        table.Add({backend.name(), key.first, key.second,
                   sum.clients == 0 ? "" : std::to_string(sum.clients),
                   std::to_string(sum.connections), std::to_string(sum.packets),
                   std::to_string(sum.bytes),
                   since == 0 ? "" : fmt::format("{}/{}", snapshot.group(), since)});
      }
    }
  }
  return table.ToString();
}

std::string FinTable(const v1::Snapshot& snapshot) {
  Table table({"BACKEND", ">FIN"});
  for (const v1::BackendResult& backend : snapshot.backends()) {
    table.Add(
        {backend.name(), backend.finished() ? FormatDuration(Nanos(backend.fin_ns())) : "none"});
  }
  return table.ToString();
}

}  // namespace

std::string RenderVerdict(const v1::Snapshot& snapshot) {
  if (snapshot.verdict() == v1::VERDICT_ACCEPTED) return snapshot.id() + " accepted";
  return fmt::format("{} rejected ({}): {}", snapshot.id(), EnumName(snapshot.reason()),
                     Printable(snapshot.detail()));
}

std::string RenderSnapshot(const v1::Snapshot& snapshot, bool by_client) {
  const std::string traffic = TrafficTable(snapshot, by_client);
  return Paragraphs(
      {Heading(snapshot), SwitchTable(snapshot), traffic.empty() ? FinTable(snapshot) : traffic});
}

std::string RenderList(const v1::ListSnapshotsResponse& list) {
  if (list.snapshots().empty()) return "No snapshots.\n";
  Table table({"ID", "TIME", "VERDICT", ">WINDOW", "REASON", "HOST", "LEFT OUT"});
  for (const v1::Snapshot& snapshot : list.snapshots()) {
    table.Add({snapshot.id(), snapshot.time(), EnumName(snapshot.verdict()),
               DurationOrNothing(snapshot.window_ns()),
               snapshot.verdict() == v1::VERDICT_ACCEPTED ? "" : EnumName(snapshot.reason()),
               snapshot.host(), fmt::format("{}", fmt::join(snapshot.left_out(), ","))});
  }
  return table.ToString() + (list.more() ? "There are older ones; see --limit.\n" : "");
}

}  // namespace beaver::ctl
