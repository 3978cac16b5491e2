#include "common/clock_bridge.h"

#include <algorithm>

namespace beaver {
namespace {

constexpr size_t kReadingsKept = 1024;
constexpr Nanos kMergeWithin = 100us;
// A reading that takes this much longer than the one before was probably interrupted.
constexpr Nanos kPromptReading = 3us;
constexpr int kReadingTries = 3;
constexpr double kFastestSlew = 0.125;

}  // namespace

void ClockBridge::Read() {
  Reading reading{};
  for (int i = 0;
       i < kReadingTries && (i == 0 || reading.to - reading.from > usual_ + kPromptReading); ++i) {
    const Nanos from = kernel_.RawTime();
    const std::optional<Nanos> other = kernel_.ReadClock(clock_);
    const Nanos to = kernel_.RawTime();
    if (!other) {
      readings_.clear();
      return;
    }
    reading = {from, to, *other - to, *other - from};
  }
  usual_ = reading.to - reading.from;
  if (!readings_.empty() && reading.to - readings_.back().from < kMergeWithin) {
    Reading& last = readings_.back();
    last = {last.from, reading.to, std::min(last.least, reading.least),
            std::max(last.most, reading.most)};
    return;
  }
  if (readings_.size() == kReadingsKept) readings_.pop_front();
  readings_.push_back(reading);
}

std::optional<ClockBridge::Reading> ClockBridge::Since(Nanos time) const {
  if (readings_.empty()) return std::nullopt;
  Reading all = readings_.back();
  double slew = 0;
  for (size_t i = readings_.size(); i-- > 0;) {
    const Reading& reading = readings_[i];
    all = {reading.from, all.to, std::min(all.least, reading.least),
           std::max(all.most, reading.most)};
    if (i > 0) {
      const Reading& before = readings_[i - 1];
      const Nanos moved = std::max(reading.least - before.most, before.least - reading.most);
      slew = std::max(slew, std::chrono::duration<double>(moved) / (reading.to - before.from));
    }
    if (reading.from > time) continue;
    // A step one way can hide a slew the other way, so allow for any slew that was under way.
    const Nanos hidden =
        std::chrono::ceil<Nanos>((all.to - all.from) * std::min(slew, kFastestSlew));
    return Reading{all.from, all.to, all.least - hidden, all.most + hidden};
  }
  return std::nullopt;
}

std::optional<Nanos> ClockBridge::Earliest(Nanos stamp, Nanos not_before) const {
  const auto span = Since(not_before);
  if (!span || stamp - span->most < not_before || stamp - span->most > span->to) {
    return std::nullopt;
  }
  return stamp - span->most;
}

// Going by today's offset errs early if the clock has gone forward since, which takes in the
// readings that show it. If it has gone back, that errs late, which is the safe side.
std::optional<Nanos> ClockBridge::Latest(Nanos stamp) const {
  const auto span = readings_.empty() ? std::nullopt : Since(stamp - readings_.back().most);
  if (!span || stamp - span->least > span->to) return std::nullopt;
  return stamp - span->least;
}

}  // namespace beaver
