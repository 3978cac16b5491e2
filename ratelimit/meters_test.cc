#include "ratelimit/meters.h"

#include <gtest/gtest.h>

#include <thread>

namespace beaver::ratelimit {
namespace {

class MetersTest : public testing::Test {
 protected:
  void Set(uint64_t rate, uint64_t burst, bool per_client = false) {
    limit_.set_name("flood");
    limit_.set_kind(v1::LIMIT_KIND_PACKETS);
    limit_.set_amount(rate);
    limit_.set_seconds(1);
    limit_.set_burst(burst);
    limit_.set_per_client(per_client);
    meters_.SetWholeLimits({limit_}, now_);
  }

  bool Admit(Time now, size_t worker = 0) const {
    beaver_purse* purse = meters_.memory().purses[worker]->of;
    const bool passes =
        beaver_is_covered(meters_.memory().meters, purse, 1) ||
        beaver_draw(meters_.memory().meters, purse, 1, false, now.time_since_epoch() / 1us);
    if (passes) beaver_count_passed(purse, 1);
    return passes;
  }

  // How many pass of a packet each 100 us.
  int Flood(Nanos time, size_t worker = 0) {
    int passed = 0;
    for (const Time end = now_ + time; now_ < end; now_ += 100us)
      passed += Admit(now_, worker) ? 1 : 0;
    return passed;
  }

  bool AdmitFrom(uint32_t address) const {
    return beaver_admit_client(
        meters_.memory().meters,
        beaver_find_client(meters_.memory().clients, 0, beaver_ipv4_client(address)), 1, false,
        now_.time_since_epoch().count());
  }

  Time now_{1h};
  v1::Limit limit_;
  Meters meters_{MeterMemory::Allocate(4, 0x1234567890abcdef)};
};

TEST_F(MetersTest, TheRateAndOneBurstPassOnAnyWorker) {
  Set(1000, 200);
  EXPECT_NEAR(Flood(1s), 1200, 1);
  EXPECT_NEAR(Flood(1s, 3), 1000, 1);
  now_ += 24h * 400;
  EXPECT_NEAR(Flood(1s, 1), 1200, 1);
}

TEST_F(MetersTest, ALargerShareBringsNoNewBurst) {
  Set(1000, 1000);
  meters_.Publish(IdOf(limit_), Allowance::Fixed(100), now_);
  now_ += 1min;
  meters_.Publish(IdOf(limit_), Allowance::Fixed(1000), now_);
  EXPECT_NEAR(Flood(1s), 1100, 1);
}

TEST_F(MetersTest, WithNoControlThreadLoansStillEndOnTime) {
  Set(3000, 1);
  meters_.Publish(IdOf(limit_), {2000, now_ + 1s, 300, now_ + 2s, 1000}, now_);
  EXPECT_NEAR(Flood(1s), 2000, 2);
  EXPECT_NEAR(Flood(1s), 300, 2);
  EXPECT_NEAR(Flood(3s), 3000, 2);
}

TEST_F(MetersTest, WorkersSideBySideDrawNothingTwice) {
  Set(1, 3600);
  std::atomic<int> passed = 0;
  {
    std::vector<std::jthread> workers;
    for (size_t worker = 0; worker < 4; ++worker) {
      workers.emplace_back([&, worker] {
        for (int i = 0; i < 100'000; ++i) passed += Admit(now_, worker) ? 1 : 0;
      });
    }
  }
  EXPECT_GE(passed, 3601);
  EXPECT_LE(passed, 3604);
}

TEST_F(MetersTest, AFloodOfSourcesNeitherThrottlesOthersNorFreesTheGuilty) {
  Set(10, 10, true);
  int guilty = 0;
  for (uint32_t step = 0; step < 1'000'000; ++step, now_ += 2us) {
    ASSERT_TRUE(AdmitFrom(1000 + step));
    if (step % 1000 == 0) guilty += AdmitFrom(1) ? 1 : 0;
    if (step % 60'000 == 0) {
      ASSERT_TRUE(AdmitFrom(2));
    }
  }
  EXPECT_NEAR(guilty, 30, 2);
}

TEST(FlowCensusTest, SlowFlowsCountForAPart) {
  const auto cells = std::make_unique<beaver_flow_cells>();
  FlowCensus census({cells.get()});
  EXPECT_EQ(census.Count(100ms), 0);
  for (int i = 0; i < 1010; ++i) cells->of[i].bytes = i < 10 ? 100'000 : 500;
  EXPECT_NEAR(census.Count(100ms), 15, 0.1);
}

}  // namespace

}  // namespace beaver::ratelimit
