#include "common/clock.h"

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

TEST(Duration, ParsesExactly) {
  const std::vector<std::pair<std::string, Nanos>> cases = {
      {"33us", 33us}, {"33 µs", 33us}, {"0.3ms", 300us}, {".5s", 500ms},
      {"2m", 2min},   {"7d", 168h},    {"0", 0ns},       {"1.9ns", 1ns}};
  for (const auto& [text, value] : cases) {
    EXPECT_EQ(Must(ParseDuration(text)), value) << text;
    EXPECT_EQ(Must(ParseDuration(FormatDurationExactly(value))), value) << text;
  }
}

TEST(Duration, NeedsAUnitAndASaneNumber) {
  for (const char* text :
       {"", "33", "us", "-1s", "1,5ms", "1.2.3s", "1e3s", "5 sec", "99999999d"}) {
    EXPECT_FALSE(ParseDuration(text).ok()) << text;
  }
}

TEST(Duration, RoundsForPeople) {
  EXPECT_EQ(FormatDuration(999ns), "999 ns");
  EXPECT_EQ(FormatDuration(33us), "33 us");
  EXPECT_EQ(FormatDuration(1234567ns), "1.23 ms");
  EXPECT_EQ(FormatDuration(1h), "3600 s");
}

}  // namespace
}  // namespace beaver::test
