#include "common/model/names.h"
#include "tests/sim/world.h"
#include "tests/support/matchers.h"

namespace beaver::sim {
namespace {

using testing::HasSubstr;

TEST(Simulator, TwoMinutesOfMishapsAcceptNothingWrong) {
  Report total;
  for (uint64_t seed = 1; seed <= 120; ++seed) {
    const Report report = Simulate(Scenario::Random(seed));
    ASSERT_EQ(report.first_violation, "") << "beaver-sim --seed " << seed;
    total.distinct += report.distinct;
    total.with_hold += report.with_hold;
    total.shipped += report.shipped;
    for (const auto& [reason, count] : report.rejected) total.rejected[reason] += count;
  }
  EXPECT_GT(total.distinct, 100'000);
  EXPECT_GT(total.with_hold, 300);
  EXPECT_GT(total.shipped, 2000);
  EXPECT_EQ(total.rejected.size(),
            6);  // Each but clock_suspect, since no clock is beyond its limit.
  EXPECT_FALSE(total.rejected.contains("clock_suspect"));
}

TEST(Simulator, ShippingGoesOnBesideSnapshotsAndItsCutsAreAudited) {
  Scenario scenario{
      .rate = 10, .recorders = {kKernel, kApp, kCommand}, .snapshot_interval = 50ms, .ships = true};
  const Report report = Simulate(scenario);
  EXPECT_EQ(report.first_violation, "");
  EXPECT_GT(report.shipped, 250);
  EXPECT_GT(report.with_hold, 10);
  scenario.snapshot_interval = 0ms;
  scenario.mistake = Mistake::kSidBeforeBurst;
  EXPECT_THAT(Simulate(scenario).first_violation, HasSubstr("the shipped cut"));
}

TEST(Simulator, ASeedReplaysExactly) {
  Scenario scenario = Scenario::Random(7);
  scenario.rule_off = v1::REASON_MEMBERSHIP_CHANGED;
  scenario.mishap_interval = 20ms;
  const Report report = Simulate(scenario);
  EXPECT_NE(report.first_violation, "");
  EXPECT_TRUE(Simulate(scenario) == report);
}

TEST(Simulator, TheScheduledSwitchRidesOutLossAndDrift) {
  const Report report = Simulate({.duration = 2s, .slbs = 16, .tau_min = 33us, .loss = 0.1});
  uint64_t rejected = 0;
  for (const auto& [reason, count] : report.rejected) rejected += count;
  EXPECT_GT(report.accepted, 9000);
  EXPECT_LT(rejected * 100, report.accepted);
}

// Each scenario is sound with the rule, and caught without it.
TEST(Simulator, TheOracleMissesNoVerdictRule) {
  constexpr v1::SwitchMode kImmediate = v1::SWITCH_MODE_IMMEDIATE;
  const std::vector<std::pair<Scenario, std::string>> cases = {
      {{.duration = 6s,
        .mode = kImmediate,
        .rate = 50,
        .trouble = Trouble::kDeafSlb,
        .rule_off = v1::REASON_SLB_MISSING},
       "inconsistent"},
      {{.mode = kImmediate,
        .rate = 500,
        .control_jitter = 500us,
        .rule_off = v1::REASON_WINDOW_EXCEEDED},
       "inconsistent"},
      {{.trouble = Trouble::kFastClock, .rule_off = v1::REASON_CLOCK_SUSPECT}, "inconsistent"},
      {{.duration = 6s,
        .rate = 50,
        .trouble = Trouble::kMuteBackend,
        .rule_off = v1::REASON_BACKEND_MISSING},
       "incomplete"},
      {{.failed_saves = 0.001, .rule_off = v1::REASON_RECORD_FAILED}, "incomplete"},
      {{.mishap_interval = 20ms, .rule_off = v1::REASON_MEMBERSHIP_CHANGED}, "incomplete"},
      {{.bypass = 0.05, .rule_off = v1::REASON_BYPASS}, "inconsistent"}};
  for (auto [scenario, flaw] : cases) {
    const std::string rule = EnumName(scenario.rule_off);
    EXPECT_THAT(Simulate(scenario).first_violation, HasSubstr(flaw)) << rule;
    scenario.rule_off = v1::REASON_UNSPECIFIED;
    const Report sound = Simulate(scenario);
    EXPECT_EQ(sound.first_violation, "") << rule;
    EXPECT_TRUE(sound.rejected.contains(rule)) << rule;
  }
}

TEST(Simulator, TheOracleMissesNoOrderingRule) {
  constexpr v1::SwitchMode kImmediate = v1::SWITCH_MODE_IMMEDIATE;
  const std::vector<Scenario> cases = {
      {.mistake = Mistake::kEarlyMark},
      {.mistake = Mistake::kSidBeforeBurst},
      {.mode = kImmediate, .control_jitter = 25us, .mistake = Mistake::kNoCarriedSid},
      {.duration = 30s,
       .slbs = 2,
       .mode = kImmediate,
       .rate = 30,
       .loss = 0.3,
       .mistake = Mistake::kTimingFromRetry},
      {.duration = 20s,
       .mode = kImmediate,
       .rate = 1000,
       .loss = 0.15,
       .trouble = Trouble::kCrashAfterAck,
       .mistake = Mistake::kStaleInitObeyed}};
  for (Scenario scenario : cases) {
    SCOPED_TRACE(static_cast<int>(scenario.mistake));
    EXPECT_THAT(Simulate(scenario).first_violation, HasSubstr("inconsistent"));
    scenario.mistake = Mistake::kNone;
    const Report sound = Simulate(scenario);
    EXPECT_EQ(sound.first_violation, "");
    EXPECT_GT(sound.accepted, 50);
  }
}

TEST(Simulator, TheOracleMissesNoRuleAroundTheProtocol) {
  const RecorderNames all = {kKernel, kApp, kCommand};
  const std::vector<std::pair<Scenario, std::string>> cases = {
      {{.recorders = all, .snapshot_interval = 20ms, .mistake = Mistake::kNoHold}, "inconsistent"},
      {{.duration = 5s,
        .removal_delay = 1s,
        .mishap_interval = 20ms,
        .mistake = Mistake::kRemovedBackendOmitted},
       "it lacks b3"},
      {{.recorders = {kKernel, kCommand},
        .snapshot_interval = 20ms,
        .trouble = Trouble::kMissingRecorder,
        .mistake = Mistake::kMissingRecorderSkipped},
       "no state of b0's command recorder"},
      {{.recorders = {kKernel, kCommand},
        .stated = false,
        .snapshot_interval = 20ms,
        .trouble = Trouble::kMissingRecorder,
        .mistake = Mistake::kMissingRecorderSkipped},
       "no state of b0's command recorder"},
      {{.duration = 60s,
        .backends = 2,
        .clients = 1,
        .tau_min = 1ms,
        .rate = 100,
        .recorders = {kKernel, kApp},
        .snapshot_interval = 40ms,
        .stalled_orders = 0.2,
        .mistake = Mistake::kAnswerTakenForAnyOrder},
       "app recorder"}};
  for (auto [scenario, flaw] : cases) {
    SCOPED_TRACE(static_cast<int>(scenario.mistake));
    EXPECT_THAT(Simulate(scenario).first_violation, HasSubstr(flaw));
    scenario.mistake = Mistake::kNone;
    const Report sound = Simulate(scenario);
    EXPECT_EQ(sound.first_violation, "");
    EXPECT_GT(sound.accepted, 50);
  }
}

}  // namespace
}  // namespace beaver::sim
