#include "slb/flow_table.h"

#include "tests/support/matchers.h"

namespace beaver::slb {
namespace {

TEST(FlowTable, KeepsAFlowWhileItIsSeenAndAcrossTheClocksWrap) {
  FlowTable table(100, 10, 1);
  *table.Touch(table.Locate(42), 65530) = TargetIndex(5);
  EXPECT_EQ(*table.Touch(table.Locate(42), 4), TargetIndex(5));
  EXPECT_EQ(*table.Touch(table.Locate(42), 14), TargetIndex(5));
  EXPECT_EQ(*table.Touch(table.Locate(43), 14), TargetIndex::kNone);
  EXPECT_EQ(*table.Touch(table.Locate(42), 25), TargetIndex::kNone);
}

TEST(FlowTable, AFloodEvictsNoLiveFlow) {
  FlowTable table(64, 10, 1);
  *table.Touch(table.Locate(0), 0) = TargetIndex(5);
  int tracked = 1;
  for (uint64_t flow = 1; flow < 10000; ++flow) {
    tracked += table.Touch(table.Locate(flow), 5) != nullptr ? 1 : 0;
  }
  EXPECT_EQ(tracked, 128);
  EXPECT_EQ(*table.Touch(table.Locate(0), 6), TargetIndex(5));
  EXPECT_NE(table.Touch(table.Locate(20000), 16), nullptr);  // The flood has expired.
}

}  // namespace
}  // namespace beaver::slb
