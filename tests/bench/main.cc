#include "common/command_line.h"
#include "tests/bench/figure.h"

namespace beaver::bench {
namespace {

struct Part {
  const char* name;
  const char* title;
  StatusOr<Figures> (*measure)(const Path& scratch);
};

constexpr auto kParts = std::to_array<Part>({
    {"forwarding", "Forwarding on one core", MeasureForwarding},
    {"growth", "Ten times the flows, services and backends", MeasureGrowth},
    {"bpf", "The backend's BPF programs", MeasureBpf},
    {"applications", "Applications, with snapshots at 65,536 Hz", MeasureApplications},
    {"snapshots", "Snapshot rates", MeasureSnapshotRates},
    {"holds", "How long a backup holds packets", MeasureHolds},
    {"restores", "Restoring Redis", MeasureRestores},
    {"limits", "A rate limit over six SLBs", MeasureLimits},
    {"fairness", "TCP under a limit on replies", MeasureTcpUnderLimit},
    {"limiting", "Forwarding with a limit that is not reached", MeasureLimitCosts},
    {"standby", "A standby site, 13 ms away", MeasureStandby},
    {"control", "The control plane", MeasureControl},
});

Status RunParts(const std::vector<std::string>& chosen, const Path& out, const Path& scratch) {
  RETURN_IF_ERROR(MakeFolder(out, 0755));
  std::vector<Section> sections;
  for (const Part& part : kParts) {
    if (!chosen.empty() && std::ranges::count(chosen, part.name) == 0) continue;
    const auto start = SteadyClock::now();
    RETURN_IF_ERROR(MakeFolder(scratch / part.name, 0755));
    ASSIGN_OR_RETURN(Figures figures, part.measure(scratch / part.name));
    const Section& section =
        sections.emplace_back(Section{part.name, part.title, std::move(figures)});
    fmt::print("## {} ({})\n\n{}\n", part.title, FormatDuration(SteadyClock::now() - start),
               ToMarkdown(section));
    std::fflush(stdout);
    RETURN_IF_ERROR(WriteFile(out / (section.name + ".svg"), ToSvg(section)));
    RETURN_IF_ERROR(WriteFile(out / "results.json", ToJson(sections)));
  }
  return OkStatus();
}

int Main(int argc, char** argv) {
  CLI::App app(
      "Measures Beaver, prints tables, and writes results.json and a plot for each section.",
      "tools/bench");
  std::vector<std::string> names;
  for (const Part& part : kParts) names.emplace_back(part.name);
  std::vector<std::string> chosen;
  app.add_option("SECTION", chosen, "Only these")->check(CLI::IsMember(names));
  Path out = Path(BEAVER_BUILD) / "bench";
  app.add_option("--out", out, "The folder to write to")->type_name("DIR")->capture_default_str();
  if (const auto code = ParseCommandLine(app, argc, argv)) return *code;

  // The labs' stores must be on a real disk.
  const Path scratch = Path(BEAVER_BUILD) / "bench-scratch";
  std::error_code ignored;
  std::filesystem::remove_all(scratch, ignored);
  setenv("RUNTIME_DIRECTORY", scratch.c_str(), 1);
  const Status status = RunParts(chosen, out, scratch);
  std::filesystem::remove_all(scratch, ignored);
  return ExitWith(status);
}

}  // namespace
}  // namespace beaver::bench

int main(int argc, char** argv) { return beaver::bench::Main(argc, argv); }
