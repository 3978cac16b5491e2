#include "tests/standby_sim/world.h"
#include "tests/support/matchers.h"

namespace beaver::standby_sim {
namespace {

TEST(StandbySimulator, EveryWatermarkIsAPrefixAndTheLastIsFoundAgain) {
  uint64_t watermarks = 0;
  for (uint64_t seed = 1; seed <= 100; ++seed) {
    const Report report = Simulate({.seed = seed, .shards = 1 + seed % 8});
    ASSERT_EQ(report.violation, "")
        << "beaver-standby-sim --seed " << seed << " --shards " << 1 + seed % 8;
    watermarks += report.watermarks;
  }
  EXPECT_GT(watermarks, 5000);
}

TEST(StandbySimulator, AThousandShardsKeepUp) {
  const Report report = Simulate({.shards = 1000, .duration = 1s});
  EXPECT_EQ(report.violation, "");
  EXPECT_GT(report.watermarks, 5);
}

TEST(StandbySimulator, TheAuditCatchesAWatermarkThatOneShardLacks) {
  EXPECT_THAT(Simulate({.lowest_latest = true}).violation, testing::HasSubstr("has a gap"));
}

}  // namespace

}  // namespace beaver::standby_sim
