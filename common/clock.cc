#include "common/clock.h"

#include <algorithm>
#include <array>

#include "common/numbers.h"

namespace beaver {
namespace {

struct TimeUnit {
  std::string_view name;
  Nanos size;
};

constexpr std::array<TimeUnit, 7> kTimeUnits = {
    {{"d", 24h}, {"h", 1h}, {"m", 1min}, {"s", 1s}, {"ms", 1ms}, {"us", 1us}, {"ns", 1ns}}};
constexpr Nanos kLongestDuration = 24h * 365 * 100;

}  // namespace

StatusOr<Nanos> ParseDuration(std::string_view text) {
  if (text == "0") return 0ns;
  const size_t number_end = std::min(text.find_first_not_of("0123456789."), text.size());
  std::string_view unit_name = text.substr(number_end);
  if (unit_name.starts_with(' ')) unit_name.remove_prefix(1);
  if (unit_name == "µs" || unit_name == "μs") unit_name = "us";  // The micro sign, and Greek mu.
  const auto* unit = std::ranges::find(kTimeUnits, unit_name, &TimeUnit::name);

  // Integer arithmetic, so that "0.3ms" is not a nanosecond off.
  std::string digits(text.substr(0, number_end));
  size_t decimals = 0;
  if (const size_t point = digits.find('.'); point != std::string::npos) {
    digits.erase(point, 1);
    decimals = digits.size() - point;
  }
  const auto mantissa = ParseUnsigned(digits);
  if (!mantissa || unit == kTimeUnits.end()) {
    return Invalid(
        "{} is not a duration; write a number and a unit (ns, us, ms, s, m, h, d), "
        "such as 33us",
        Quoted(text));
  }
  __int128_t nanos = static_cast<__int128_t>(*mantissa) * unit->size.count();
  for (size_t i = 0; i < decimals; ++i) nanos /= 10;
  if (nanos > kLongestDuration.count()) return Invalid("{} is over 100 years", Quoted(text));
  return Nanos(static_cast<int64_t>(nanos));
}

std::string FormatDuration(Nanos duration) {
  for (const TimeUnit& unit : kTimeUnits) {
    if (unit.size > 1s || unit.size == 1ns || duration < unit.size) continue;
    const double value = std::chrono::duration<double>(duration) / unit.size;
    return value < 100 ? fmt::format("{:.3g} {}", value, unit.name)
                       : fmt::format("{:.0f} {}", value, unit.name);
  }
  return fmt::format("{} ns", duration.count());
}

std::string FormatDurationExactly(Nanos duration) {
  if (duration == 0ns) return "0";
  const auto* unit = std::ranges::find_if(
      kTimeUnits, [&](const TimeUnit& candidate) { return duration % candidate.size == 0ns; });
  return fmt::format("{}{}", duration / unit->size, unit->name);
}

}  // namespace beaver
