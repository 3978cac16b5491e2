#include "controller/rounds/clock_model.h"

#include <random>

#include "tests/support/matchers.h"

namespace beaver::controller {
namespace {

TEST(ClockModel, BoundsHoldAtTheDriftLimitAndAreNearlyTight) {
  std::mt19937 random(1);
  for (const int64_t own_ppm : {-100, 100}) {
    for (const int64_t slb_ppm : {-100, 0, 100}) {
      const auto own = [&](Nanos time) {
        return ControllerTime(time + time * own_ppm / 1'000'000);
      };
      const auto slb = [&](Nanos time) { return SlbTime(77h + time + time * slb_ppm / 1'000'000); };
      ClockModel model;
      for (Nanos time = 1s; time < 1s + 100ms;
           time += 5ms) {  // With no delay, nothing hides an error.
        model.Add({{own(time)}, {slb(time), slb(time + 1ms)}, {own(time + 1ms)}, 100});
      }
      for (int i = 0; i < 1000; ++i) {
        const Nanos time = 900ms + 1us * (random() % 300'000);
        const ClockBounds bounds = model.Around(slb(time));
        ASSERT_LE(bounds.Earliest(slb(time)),
                  own(time) + 1ns);  // The test's own clocks round down.
        ASSERT_GE(bounds.Latest(slb(time)), own(time) - 1ns);
        if (time > 1s && time < 1s + 95ms) {
          ASSERT_LT(bounds.Latest(slb(time)) - bounds.Earliest(slb(time)), 1010ns);
        }
      }
      for (Nanos time = 1100ms; time < 2s; time += 10ms) {
        model.Add({{own(time - 5us)}, {slb(time), slb(time)}, {own(time + 5us)}, 100});
      }
      EXPECT_LT(std::chrono::abs(model.Estimate(own(2100ms)) - slb(2100ms)), 1us);
    }
  }
}

TEST(ClockModel, RoundsOutward) {
  EXPECT_EQ(AtMost(999'900ns, 100), 1ms);
  EXPECT_EQ(AtMost(1ns, 100), 2ns);
  EXPECT_EQ(AtLeast(1'000'100ns, 100), 1ms);
  EXPECT_EQ(AtLeast(1ns, 100), 0ns);
}

TEST(ClockModel, RefinesOnlyTheAnswerThatIsNamed) {
  ClockModel model;
  model.Add({{ControllerTime(0us)}, {SlbTime(5us), SlbTime(10us)}, {ControllerTime(30us)}, 1});
  const auto latest = [&] {
    return std::chrono::round<std::chrono::microseconds>(
        model.Around(SlbTime(100us)).Latest(SlbTime(100us)).time_since_epoch());
  };
  model.Refine({.previous_answered = SlbTime(11us),
                .previous_left = SlbTime(28us)});  // A twin that was lost.
  EXPECT_EQ(latest(), 120us);
  model.Refine({.previous_answered = SlbTime(10us), .previous_left = SlbTime(25us)});
  EXPECT_EQ(latest(), 105us);
}

}  // namespace
}  // namespace beaver::controller
