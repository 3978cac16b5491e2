#include "common/histogram.h"

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

TEST(Histogram, NeverUnderstatesAQuantileAndOverstatesItLittle) {
  for (int64_t value = 0; value < int64_t{1} << 60; value += 1 + value / 7) {
    Histogram histogram;
    for (int i = 0; i < 99; ++i) histogram.Add(Nanos(value));
    histogram.Add(Nanos(2 * value + 1));
    ASSERT_GE(histogram.Quantile(0.99).count(), value);
    ASSERT_LE(histogram.Quantile(0.99).count(), value + value / 32);
    ASSERT_EQ(histogram.Quantile(1).count(), 2 * value + 1);
  }
  EXPECT_EQ(Histogram().Quantile(0.5), 0ns);
}

}  // namespace
}  // namespace beaver::test
