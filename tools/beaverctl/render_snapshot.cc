#include <fmt/ranges.h>

#include <map>

#include "common/clock.h"
#include "common/files.h"
#include "common/model/names.h"
#include "tools/beaverctl/counter_state.h"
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
  if (!snapshot.name().empty()) text += fmt::format("  name     {}\n", snapshot.name());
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
  for (const std::string& warning : snapshot.warnings())
    text += fmt::format("  warning  {}\n", Printable(warning));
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
    TrafficSum& sum = sums[{ServiceName(row), by_client ? row.client() : ""}];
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

std::string StateTable(const v1::Snapshot& snapshot) {
  Table table({"BACKEND", "RECORDER", ">SIZE", ">HELD", ">HELD PACKETS", "ERROR"});
  for (const v1::BackendResult& backend : snapshot.backends()) {
    for (const v1::RecorderResult& recorder : backend.recorders()) {
      const bool command = recorder.kind() == v1::RECORDER_KIND_COMMAND;
      if (!command && recorder.sha256().empty() && recorder.error().empty()) continue;
      table.Add({backend.name(), recorder.name(),
                 recorder.sha256().empty() ? "" : FormatSize(recorder.size()),
                 command ? FormatDuration(Nanos(recorder.held_ns())) : "",
                 command ? std::to_string(recorder.held_packets()) : "", recorder.error()});
    }
  }
  return table.ToString();
}

std::string AppCounterTable(const v1::Snapshot& snapshot, bool in_full) {
  constexpr size_t kShown = 10;
  Table table({"BACKEND", "RECORDER", "COUNTER", ">VALUE"});
  for (const v1::BackendResult& backend : snapshot.backends()) {
    for (const v1::RecorderResult& recorder : backend.recorders()) {
      if (!recorder.has_counters()) continue;
      const std::map<std::string, int64_t> counters = FlatCounters(recorder);
      size_t row = 0;
      for (const auto& [name, value] : counters) {
        if (in_full || row++ < kShown) {
          table.Add({backend.name(), recorder.name(), name, std::to_string(value)});
        }
      }
      if (row > kShown) {
        table.Add({backend.name(), recorder.name(),
                   fmt::format("({} more; see show --full)", row - kShown), ""});
      }
    }
  }
  return table.ToString();
}

std::string InFlightTable(const v1::Snapshot& snapshot) {
  Table table({"FROM", "TO", "CHANNEL", ">SENT", ">RECEIVED", ">IN FLIGHT"});
  for (const v1::InFlight& route : snapshot.in_flight()) {
    table.Add({route.from(), route.to(), route.channel(), std::to_string(route.sent()),
               std::to_string(route.received()), std::to_string(route.amount())});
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

std::string RenderSnapshot(const v1::Snapshot& snapshot, bool in_full) {
  const std::string state =
      Paragraphs({TrafficTable(snapshot, in_full), StateTable(snapshot),
                  AppCounterTable(snapshot, in_full), InFlightTable(snapshot)});
  return Paragraphs(
      {Heading(snapshot), SwitchTable(snapshot), state.empty() ? FinTable(snapshot) : state});
}

std::string RenderDiff(const v1::SnapshotDiff& diff) {
  Table table({"BACKEND", "RECORDER", "COUNTER", ">" + diff.from(), ">" + diff.to(), ">CHANGE"});
  for (const v1::SnapshotDiff::Change& change : diff.changes()) {
    table.Add({change.backend(), change.recorder(), change.counter(),
               std::to_string(change.before()), std::to_string(change.after()),
               fmt::format("{:+}", __int128_t{change.after()} - change.before())});
  }
  std::string notes;
  for (const std::string& note : diff.notes()) notes += note + "\n";
  return Paragraphs({diff.changes().empty() ? "No counter differs.\n" : table.ToString(), notes});
}

std::string RenderList(const v1::ListSnapshotsResponse& list) {
  std::string gap = list.unreachable().empty() ? ""
                                               : fmt::format("No answer came from {}.\n",
                                                             fmt::join(list.unreachable(), ", "));
  Table out_of_reach({"OUT OF REACH", "NAME", "TIME", "STORED ON"});
  for (const v1::Snapshot& snapshot : list.unreachable_snapshots()) {
    out_of_reach.Add({snapshot.id(), snapshot.name(), snapshot.time(),
                      fmt::format("{}", fmt::join(snapshot.stored_on(), ","))});
  }
  gap += out_of_reach.ToString();
  if (list.snapshots().empty())
    return gap.empty() ? "No snapshots.\n" : "No snapshot is within reach.\n" + gap;
  Table table({"ID", "NAME", "TIME", "VERDICT", ">SIZE", ">WINDOW", "REASON", "HOST", "LEFT OUT"});
  for (const v1::Snapshot& snapshot : list.snapshots()) {
    table.Add({snapshot.id(), snapshot.name(), snapshot.time(), EnumName(snapshot.verdict()),
               snapshot.size() == 0 ? "" : FormatSize(snapshot.size()),
               DurationOrNothing(snapshot.window_ns()),
               snapshot.verdict() == v1::VERDICT_ACCEPTED ? "" : EnumName(snapshot.reason()),
               snapshot.host(), fmt::format("{}", fmt::join(snapshot.left_out(), ","))});
  }
  return table.ToString() + (list.more() ? "There are older ones; see --limit.\n" : "") + gap;
}

}  // namespace beaver::ctl
