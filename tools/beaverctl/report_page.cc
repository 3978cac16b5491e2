// A Report as HTML. Every chart is a table of bars, so that it is text too.

#include <fmt/ranges.h>

#include "common/model/names.h"
#include "tools/beaverctl/report.h"

namespace beaver::ctl {
namespace {

constexpr std::string_view kPageStart = R"(<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><meta name="generator" content="beaverctl report">
)";

constexpr std::string_view kPageHead = R"(<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.4 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em; color: #222; background: #fff }
h2 { margin: 1.6em 0 .2em; border-top: 1px solid #ddd; padding-top: .8em } h3 { margin: 1.2em 0 .3em; font-size: 1em }
p { margin: .3em 0; overflow-wrap: anywhere } table { width: 100%; border-collapse: collapse }
th { font-weight: normal; text-align: left; width: 9em; overflow-wrap: anywhere }
td { padding: 2px 0 } td + td { width: 17em; padding-left: 1em; color: #555; overflow-wrap: anywhere }
.track { position: relative; height: 1.1em; background: #f2f2f2 }
.track i { position: absolute; height: 100%; min-width: 2px; background: #0072b2 }
.track b { position: absolute; height: 150%; top: -25%; border-left: 2px dashed #222 }
.blamed i { background: #d55e00 } .blamed th, .blamed td { color: #b04a00; font-weight: bold }
.stack { display: flex; gap: 1px; height: 10em; border-bottom: 1px solid #888 }
.stack div { flex: 1; display: flex; flex-direction: column-reverse } .stack i { min-height: 2px }
.axis { display: flex; justify-content: space-between; color: #555 }
.key i { display: inline-block; width: .8em; height: .8em; margin-right: .3em } .key span { margin-right: 1.2em; white-space: nowrap }
</style>
)";

std::string Escaped(std::string_view text) {
  std::string escaped;
  for (const char c : text) {
    escaped += std::string_view("<>&\"'").find(c) == std::string_view::npos
                   ? std::string(1, c)
                   : fmt::format("&#{};", int{c});
  }
  return escaped;
}

std::string Shown(int64_t nanos) { return FormatDuration(Nanos(nanos)); }

// Colours that stay apart for the colour-blind, in the order of the reasons.
const char* ColourOf(const std::string& verdict) {
  constexpr std::array kColours = {"#0072b2", "#cc79a7", "#d55e00", "#000",
                                   "#e69f00", "#999",    "#009e73", "#f0e442"};
  for (size_t reason = 1; reason < kColours.size(); ++reason) {
    if (verdict == EnumName(static_cast<v1::Reason>(reason))) return kColours[reason];
  }
  return verdict == "accepted" ? kColours[0] : "#56b4e9";
}

struct Bar {
  std::string label;
  int64_t from = 0;
  int64_t to = 0;  // With none, there is no bar.
  std::string note;
  bool blamed = false;
};

// A dashed line stands at `limit`, unless that is zero.
std::string BarChart(const std::string& heading, const std::vector<Bar>& bars, int64_t limit = 0) {
  if (bars.empty()) return "";
  int64_t scale = std::max<int64_t>(limit, 1);
  for (const Bar& bar : bars) scale = std::max(scale, bar.to);
  const auto percent = [&](int64_t value) {
    return 97.0 * static_cast<double>(std::max<int64_t>(value, 0)) / static_cast<double>(scale);
  };
  std::string html = fmt::format("<h3>{}</h3><table>\n", Escaped(heading));
  for (const Bar& bar : bars) {
    std::string marks;
    if (bar.to != 0)
      marks = fmt::format(R"(<i style="left:{:.2f}%;width:{:.2f}%"></i>)", percent(bar.from),
                          percent(bar.to - bar.from));
    if (limit != 0) marks += fmt::format(R"(<b style="left:{:.2f}%"></b>)", percent(limit));
    html += fmt::format("<tr{}><th>{}<td><div class=\"track\">{}</div><td>{}\n",
                        bar.blamed ? " class=\"blamed\"" : "", Escaped(bar.label), marks,
                        Escaped(bar.note));
  }
  return html + "</table>\n";
}

Bar HostBar(const v1::Snapshot& round, const std::string& host, int64_t from, int64_t to,
            const std::string& note) {
  const bool blamed = host == round.host();
  return {host, from, to, blamed ? note + "; caused the rejection" : note, blamed};
}

std::string StateNote(const v1::RecorderResult& recorder) {
  if (!recorder.error().empty()) return recorder.error();
  if (!recorder.sha256().empty()) return FormatSize(recorder.size());
  if (recorder.has_traffic()) return fmt::format("{} row(s)", recorder.traffic().rows_size());
  if (!recorder.has_counters()) return "not kept";
  return fmt::format("{} counter(s)",
                     recorder.counters().counters_size() + recorder.counters().entries_size());
}

std::string RoundSection(const v1::Snapshot& round) {
  const bool accepted = round.verdict() == v1::VERDICT_ACCEPTED;
  std::string html = fmt::format("<h2>{} {}</h2>\n", Escaped(round.id()),
                                 accepted ? "accepted" : "rejected: " + EnumName(round.reason()));
  if (!round.detail().empty()) html += fmt::format("<p>{}.</p>\n", Escaped(round.detail()));
  std::vector<std::string> facts;
  if (!round.name().empty()) facts.push_back("Named " + round.name());
  if (!round.time().empty()) facts.push_back("Taken at " + round.time());
  if (round.window_ns() != 0) {
    facts.push_back(fmt::format("Window {}, with the {} switch and {} timestamps",
                                Shown(round.window_ns()), EnumName(round.switch_mode()),
                                EnumName(round.timestamps())));
  }
  if (!round.left_out().empty())
    facts.push_back(fmt::format("Partial: without {}", fmt::join(round.left_out(), ", ")));
  if (!facts.empty())
    html += fmt::format("<p>{}.</p>\n", Escaped(fmt::format("{}", fmt::join(facts, ". "))));

  std::vector<Bar> switches;
  for (const v1::SlbResult& slb : round.slbs()) {
    switches.push_back(HostBar(
        round, slb.name(), slb.earliest_ns(), slb.latest_ns(),
        slb.acked() ? Shown(slb.earliest_ns()) + " to " + Shown(slb.latest_ns()) : "no ACK"));
  }
  std::vector<Bar> fins;
  std::vector<Bar> states;
  for (const v1::BackendResult& backend : round.backends()) {
    fins.push_back(HostBar(round, backend.name(), 0, backend.fin_ns(),
                           backend.finished() ? Shown(backend.fin_ns()) : "no FIN"));
    for (const v1::RecorderResult& recorder : backend.recorders()) {
      if (!accepted && recorder.error().empty()) continue;
      const uint64_t size = recorder.sha256().empty() ? recorder.traffic().ByteSizeLong() +
                                                            recorder.counters().ByteSizeLong()
                                                      : recorder.size();
      states.push_back({backend.name(), 0, static_cast<int64_t>(size),
                        recorder.name() + ": " + StateNote(recorder), !accepted});
    }
  }
  const int64_t limit = round.slbs_size() > 1 ? round.tau_min_ns() : 0;
  return html +
         BarChart(limit == 0 ? "When each SLB switched"
                             : "When each SLB switched; the dashed line is τ_min, " + Shown(limit),
                  switches, limit) +
         BarChart("When each backend's FIN came, from the first switch", fins) +
         BarChart("State", states);
}

// Two bins to each doubling, with an edge at tau_min.
std::string WindowChart(const v1::WatchSummary& totals) {
  const auto edge = static_cast<double>(totals.tau_min_ns() != 0 ? totals.tau_min_ns() : 1000);
  std::map<int, int64_t> bins;
  for (const v1::WatchSummary::Bucket& bucket : totals.histogram()) {
    const auto top = static_cast<double>(std::max<int64_t>(bucket.up_to_ns(), 1));
    bins[static_cast<int>(std::ceil(2 * std::log2(top / edge)))] +=
        static_cast<int64_t>(bucket.count());
  }
  if (bins.empty()) return "";
  std::vector<Bar> bars;
  for (int bin = bins.begin()->first; bin <= bins.rbegin()->first; ++bin) {
    const bool over = totals.tau_min_ns() != 0 && bin > 0;
    bars.push_back({"up to " + Shown(std::llround(edge * std::exp2(bin / 2.0))), 0, bins[bin],
                    fmt::format("{}{}", bins[bin], over && bins[bin] != 0 ? ", above τ_min" : ""),
                    over && bins[bin] != 0});
  }
  const v1::WatchSummary::Window& window = totals.window_ns();
  return BarChart(fmt::format("The window, to within 3 %: median {}, 99th percentile {}, widest {}",
                              Shown(window.p50()), Shown(window.p99()), Shown(window.max())),
                  bars);
}

std::string VerdictChart(const std::vector<Report::Slice>& slices) {
  if (slices.empty()) return "";
  uint64_t tallest = 1;
  std::map<std::string, uint64_t> sums;
  for (const Report::Slice& slice : slices) {
    uint64_t height = 0;
    for (const auto& [verdict, count] : slice.verdicts) {
      height += count;
      sums[verdict] += count;
    }
    tallest = std::max(tallest, height);
  }
  std::string html =
      fmt::format("<h3>Verdicts over time: up to {} in each {}</h3>\n<div class=\"stack\">",
                  tallest, FormatDuration(slices.front().end));
  for (const Report::Slice& slice : slices) {
    html += "<div>";
    for (const auto& [verdict, count] : slice.verdicts) {
      html += fmt::format(
          R"(<i title="{} {}" style="height:{:.2f}%;background:{}"></i>)", count, Escaped(verdict),
          100.0 * static_cast<double>(count) / static_cast<double>(tallest), ColourOf(verdict));
    }
    html += "</div>\n";
  }
  html +=
      fmt::format(R"(</div><div class="axis"><span>0</span><span>{}</span></div><p class="key">)",
                  FormatDuration(slices.back().end));
  for (const auto& [verdict, count] : sums) {
    html += fmt::format("<span><i style=\"background:{}\"></i>{} {}</span>\n", ColourOf(verdict),
                        Escaped(verdict), count);
  }
  return html + "</p>\n";
}

}  // namespace

std::string ToHtml(const Report& report) {
  std::string html = fmt::format("{0}{1}<title>{2}</title>\n<h1>{2}</h1>\n", kPageStart, kPageHead,
                                 Escaped(report.title));
  for (const v1::Snapshot& round : report.rounds) html += RoundSection(round);
  html += fmt::format("<h2>{} of {} accepted</h2>\n<p>{}.</p>\n", report.totals.accepted(),
                      report.totals.issued(), Escaped(report.scope));
  return html + WindowChart(report.totals) + VerdictChart(report.slices) + "</html>\n";
}

Status CheckReplaceable(const Path& file) {
  std::error_code error;
  if (!std::filesystem::is_directory(std::filesystem::absolute(file).parent_path(), error)) {
    return Failure("there is no folder {}", file.parent_path().native());
  }
  if (!std::filesystem::exists(file, error) || std::filesystem::is_character_file(file, error) ||
      std::filesystem::is_fifo(file, error))
    return OkStatus();
  const StatusOr<std::string> text = ReadFile(file);
  if (text.ok() && (text->empty() || text->starts_with(kPageStart))) return OkStatus();
  return Failure("{} is not an earlier report; remove it, or choose another --out", file.native());
}

}  // namespace beaver::ctl
