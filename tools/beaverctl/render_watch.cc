#include <fmt/format.h>

#include <map>

#include "common/clock.h"
#include "common/model/names.h"
#include "tools/beaverctl/render.h"
#include "tools/beaverctl/table.h"

namespace beaver::ctl {
namespace {

// Rounded down, so that it says 100 only if that is true.
std::string Percent(uint64_t part, uint64_t whole) {
  const uint64_t hundredths =
      whole == 0 ? 0 : static_cast<uint64_t>(__uint128_t{part} * 10'000 / whole);
  return fmt::format("{}.{:02} %", hundredths / 100, hundredths % 100);
}

// Each row spans a doubling, and tau_min is an edge between two rows.
std::string WindowHistogram(const v1::WatchSummary& summary) {
  constexpr int kLowest = -6;
  constexpr int kHighest = 6;
  constexpr uint64_t kBarWidth = 40;
  if (summary.histogram().empty()) return "";
  const int64_t unit =
      summary.tau_min_ns() != 0 ? summary.tau_min_ns() : summary.window_ns().p99() + 1;
  const auto edge = [unit](int row) { return row < 0 ? unit >> -row : unit << row; };
  std::map<int, uint64_t> rows = {{0, 0}};
  uint64_t tallest = 1;
  for (const v1::WatchSummary::Bucket& bucket : summary.histogram()) {
    int row = kLowest;
    while (row < kHighest && bucket.up_to_ns() >= edge(row)) ++row;
    tallest = std::max(tallest, rows[row] += bucket.count());
  }
  std::string text;
  for (int row = rows.begin()->first, last = rows.rbegin()->first; row <= last; ++row) {
    const std::string label = row == kHighest ? "longer" : "< " + FormatDuration(Nanos(edge(row)));
    text += fmt::format("{:>10} {:<{}} {}\n", label,
                        std::string((rows[row] * kBarWidth + tallest - 1) / tallest, '#'),
                        kBarWidth, rows[row]);
    if (row == 0 && summary.tau_min_ns() != 0) {
      text += fmt::format("{:>10} {:-<{}}\n", "tau_min", "", kBarWidth);
    }
  }
  return text;
}

}  // namespace

std::string RenderWatch(const v1::WatchSummary& summary) {
  std::string heading =
      fmt::format("{} of {} accepted ({}) in {}: {:.0f} a second\n", summary.accepted(),
                  summary.issued(), Percent(summary.accepted(), summary.issued()),
                  FormatDuration(Nanos(summary.elapsed_ns())), summary.accepted_per_second());
  if (!summary.histogram().empty()) {
    const v1::WatchSummary::Window& window = summary.window_ns();
    heading += fmt::format("window p50 {}, p99 {}, max {} ({} switch, {} timestamps)\n",
                           FormatDuration(Nanos(window.p50())), FormatDuration(Nanos(window.p99())),
                           FormatDuration(Nanos(window.max())), EnumName(summary.switch_mode()),
                           EnumName(summary.timestamps()));
  }
  if (summary.distinct_states() != 0)
    heading += fmt::format("{} of them hold new traffic counts\n", summary.distinct_states());
  if (summary.missed() != 0) {
    heading += fmt::format("{} states were missed, as this client fell behind\n", summary.missed());
  }
  Table reasons({"REJECTED", ">COUNT", ">SHARE"});
  for (const auto& [reason, count] :
       std::map<std::string, uint64_t>(summary.rejected().begin(), summary.rejected().end())) {
    reasons.Add({reason, std::to_string(count), Percent(count, summary.issued())});
  }
  const std::string last =
      summary.last_rejection().empty() ? "" : "last: " + Printable(summary.last_rejection()) + "\n";
  return Paragraphs({heading, WindowHistogram(summary), reasons.ToString() + last});
}

std::string RenderCalibration(const v1::Calibration& calibration) {
  return fmt::format(
      "{} of {} loops from this host came back, from {} backend(s).\n"
      "  shortest {}, median {}, p99 {}\n\n"
      "Proposed, {} % below the shortest:\n  tau_min: {}\n\n{}\n",
      calibration.answered(), calibration.sent(), calibration.backends(),
      FormatDuration(Nanos(calibration.min_ns())), FormatDuration(Nanos(calibration.p50_ns())),
      FormatDuration(Nanos(calibration.p99_ns())), calibration.margin_percent(),
      FormatDurationExactly(Nanos(calibration.proposed_tau_min_ns())), calibration.caveat());
}

}  // namespace beaver::ctl
