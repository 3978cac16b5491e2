#include "backend-xdp/recipes/redis/rdb_header.h"

#include <gtest/gtest.h>

namespace beaver::recipes {
namespace {

TEST(RdbHeaderTest, ReadsTheVersionAndEitherFormOfTheMemory) {
  const std::string start = "REDIS0010\xfa\x08used-mem";
  EXPECT_EQ(RdbHeader::Parse(start).value().version, 10);
  EXPECT_EQ(RdbHeader::Parse(start + "\xc2\x04\x03\x82\x01\xfa").value().used_memory, 0x01820304);
  EXPECT_EQ(RdbHeader::Parse(start + "\n5000000000\xfa").value().used_memory, 5'000'000'000);
  EXPECT_EQ(RdbHeader::Parse("REDIS0012").value().used_memory, 0);
  EXPECT_FALSE(RdbHeader::Parse("REDISxxxx"));
}

}  // namespace
}  // namespace beaver::recipes
