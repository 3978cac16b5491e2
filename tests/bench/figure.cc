#include "tests/bench/figure.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <nlohmann/json.hpp>

namespace beaver::bench {
namespace {

// Three significant digits, and never an exponent.
std::string Rounded(double value) {
  const double size = std::abs(value);
  return fmt::format("{:.{}f}", value, size >= 100 || size == 0 ? 0 : size >= 10 ? 1 : 2);
}

std::string WithSpread(const Samples& samples) {
  if (samples.values.empty()) return "";
  const auto [least, most] = std::ranges::minmax(samples.values);
  if (samples.values.size() == 1) return Rounded(least);
  return fmt::format("{} ({} to {})", Rounded(samples.Median()), Rounded(least), Rounded(most));
}

std::string TargetOf(const Figure& figure) {
  if (!figure.MeetsTarget()) return "";
  const char* verdict = *figure.MeetsTarget() ? "" : ", **missed**";
  if (figure.at_least && figure.at_most)
    return fmt::format("{:g} to {:g}{}", *figure.at_least, *figure.at_most, verdict);
  return fmt::format("{} {}{}", figure.at_least ? "≥" : "≤",
                     figure.at_least.value_or(figure.at_most.value_or(0)), verdict);
}

nlohmann::ordered_json Summary(const Samples& samples) {
  if (samples.values.empty()) return nullptr;
  const auto [least, most] = std::ranges::minmax(samples.values);
  return {{"median", samples.Median()}, {"min", least}, {"max", most}, {"runs", samples.values}};
}

// A bar for the median and a line for the spread, in a row that is scaled to `full`.
std::string SvgBar(const Samples& samples, const std::string& label, double full, int y,
                   const char* colour) {
  constexpr double kLeft = 330;
  constexpr double kWidth = 270;
  if (samples.values.empty()) return "";
  const auto x = [&](double value) { return kLeft + kWidth * std::max(value, 0.0) / full; };
  const auto [least, most] = std::ranges::minmax(samples.values);
  return fmt::format(
      R"(<rect x="{0}" y="{1}" width="{2:.1f}" height="13" fill="{3}"/>)"
      R"(<path d="M{4:.1f} {5}H{6:.1f}" stroke="#222"/><text x="{7:.1f}" y="{8}">{9} {10}</text>)"
      "\n",
      kLeft, y, x(samples.Median()) - kLeft, colour, x(least), y + 6.5, x(most), x(most) + 6,
      y + 11, Rounded(samples.Median()), label);
}

}  // namespace

double Samples::Median() const {
  std::vector<double> sorted = values;
  std::ranges::sort(sorted);
  return (sorted.at((sorted.size() - 1) / 2) + sorted.at(sorted.size() / 2)) / 2;
}

Samples Figure::Scores() const {
  Samples scores = value;
  for (size_t i = 0; score != Score::kValue && i < scores.values.size(); ++i) {
    double& each = scores.values[i];
    each = score == Score::kRatio ? each / baseline.values.at(i) : each - baseline.values.at(i);
  }
  return scores;
}

std::optional<bool> Figure::MeetsTarget() const {
  if (!at_least && !at_most) return std::nullopt;
  const double score = Scores().Median();
  return score >= at_least.value_or(score) && score <= at_most.value_or(score);
}

StatusOr<std::vector<Samples>> Interleave(int rounds, const std::vector<Trial>& trials) {
  std::vector<Samples> samples(trials.size());
  for (int round = 0; round < rounds; ++round) {
    for (size_t turn = 0; turn < trials.size(); ++turn) {
      const size_t i = round % 2 == 0 ? turn : trials.size() - 1 - turn;
      ASSIGN_OR_RETURN(samples[i].values.emplace_back(), trials[i]());
    }
  }
  return samples;
}

StatusOr<double> NumberAfter(std::string_view output, std::string_view label) {
  const size_t at = output.rfind(label);
  const size_t start =
      at == std::string_view::npos ? at : output.find_first_not_of(" \t", at + label.size());
  double value = 0;
  if (start != std::string_view::npos &&
      std::from_chars(&output[start], output.end(), value).ec == std::errc())
    return value;
  return Failure("no number after {} in: {}", Quoted(label), output);
}

std::string ToMarkdown(const Section& section) {
  std::string text = "| What | Measured | Baseline | Result | Target |\n|---|---|---|---|---|\n";
  for (const Figure& figure : section.figures) {
    const char* sign = figure.score == Score::kRatio ? "× " : "+ ";
    text += fmt::format(
        "| {} | {} {} | {}{}{} | {} | {} |\n", figure.name, WithSpread(figure.value), figure.unit,
        figure.baseline_name, figure.baseline_name.empty() ? "" : ": ", WithSpread(figure.baseline),
        figure.score == Score::kValue ? "" : sign + WithSpread(figure.Scores()), TargetOf(figure));
  }
  return text;
}

std::string ToJson(const std::vector<Section>& sections) {
  using Json = nlohmann::ordered_json;
  const auto maybe = [](const auto& value) { return value ? Json(*value) : Json(); };
  Json figures = Json::array();
  for (const Section& section : sections) {
    for (const Figure& figure : section.figures) {
      figures.push_back({{"section", section.name},
                         {"name", figure.name},
                         {"unit", figure.unit},
                         {"value", Summary(figure.value)},
                         {"baseline_name", figure.baseline_name},
                         {"baseline", Summary(figure.baseline)},
                         {"judged_by", std::array{"value", "ratio",
                                                  "difference"}[static_cast<size_t>(figure.score)]},
                         {"score", figure.Scores().Median()},
                         {"at_least", maybe(figure.at_least)},
                         {"at_most", maybe(figure.at_most)},
                         {"met", maybe(figure.MeetsTarget())}});
    }
  }
  std::string text = "{\"version\": 1, \"figures\": [\n";  // One to a line.
  for (const Json& figure : figures)
    text += figure.dump() + (&figure == &figures.back() ? "\n" : ",\n");
  return text + "]}\n";
}

// Figures with the same unit share a scale.
std::string ToSvg(const Section& section) {
  std::map<std::string, double> full;
  for (const Figure& figure : section.figures) {
    for (const Samples* samples : {&figure.value, &figure.baseline}) {
      for (const double value : samples->values)
        full[figure.unit] = std::max({full[figure.unit], value, 1e-9});
    }
  }
  std::string body;
  int y = 36;
  for (const Figure& figure : section.figures) {
    body += fmt::format(R"(<text x="322" y="{}" text-anchor="end">{}</text>)", y + 11, figure.name);
    body += SvgBar(figure.value, figure.unit, full[figure.unit], y, "#b5651d");
    body += SvgBar(figure.baseline, fmt::format("({})", figure.baseline_name), full[figure.unit],
                   y + 15, "#c4c9cf");
    y += figure.baseline.values.empty() ? 24 : 39;
  }
  return fmt::format(
      R"(<svg xmlns="http://www.w3.org/2000/svg" width="820" height="{}" font-family="sans-serif" font-size="12">)"
      "\n"
      R"(<rect width="100%" height="100%" fill="#fff"/><text x="10" y="20" font-size="14" font-weight="bold">{}</text>)"
      "\n{}</svg>\n",
      y + 4, section.title, body);
}

}  // namespace beaver::bench
