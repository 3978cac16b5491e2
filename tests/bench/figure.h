// What tools/bench measures: figures, each a set of runs beside a baseline from the same runs.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "common/clock.h"
#include "common/files.h"

namespace beaver::bench {

inline double Milliseconds(Nanos time) {
  return std::chrono::duration<double, std::milli>(time).count();
}

struct Samples {
  double Median() const;

  std::vector<double> values;
};

// What a figure is judged by.
enum class Score : uint8_t { kValue, kRatio, kDifference };

struct Figure {
  // For a ratio or difference, it is taken run by run, so that both sides share the machine's mood.
  Samples Scores() const;
  std::optional<bool> MeetsTarget() const;

  std::string name;
  std::string unit;
  Samples value;
  std::string baseline_name;
  Samples baseline;
  Score score = Score::kValue;
  std::optional<double> at_least;
  std::optional<double> at_most;
};

using Figures = std::vector<Figure>;

struct Section {
  std::string name;
  std::string title;
  Figures figures;
};

// Runs each trial once a round, in an order that reverses from round to round.
using Trial = std::function<StatusOr<double>()>;
StatusOr<std::vector<Samples>> Interleave(int rounds, const std::vector<Trial>& trials);

std::string ToMarkdown(const Section& section);
std::string ToJson(const std::vector<Section>& sections);
std::string ToSvg(const Section& section);

// The number that follows `label` in a program's output.
StatusOr<double> NumberAfter(std::string_view output, std::string_view label);

inline Path Built(const std::string& program) { return Path(BEAVER_BUILD) / "bin" / program; }

// The sections. `scratch` is an empty folder.
StatusOr<Figures> MeasureForwarding(const Path& scratch);
StatusOr<Figures> MeasureGrowth(const Path& scratch);
StatusOr<Figures> MeasureBpf(const Path& scratch);
StatusOr<Figures> MeasureApplications(const Path& scratch);
StatusOr<Figures> MeasureSnapshotRates(const Path& scratch);
StatusOr<Figures> MeasureHolds(const Path& scratch);
StatusOr<Figures> MeasureRestores(const Path& scratch);
StatusOr<Figures> MeasureLimits(const Path& scratch);
StatusOr<Figures> MeasureTcpUnderLimit(const Path& scratch);
StatusOr<Figures> MeasureLimitCosts(const Path& scratch);
StatusOr<Figures> MeasureStandby(const Path& scratch);
StatusOr<Figures> MeasureControl(const Path& scratch);

}  // namespace beaver::bench
