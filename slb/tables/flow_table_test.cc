#include "slb/tables/flow_table.h"

#include "tests/support/matchers.h"

namespace beaver::slb {
namespace {

FlowTable::Entry* TouchAt(FlowTable& table, uint64_t flow, Nanos time) {
  return table.Touch(table.Locate(flow), FlowTable::TickAt(SlbTime(time)));
}

constexpr Route kSomeRoute{TargetIndex(65535), true};

TEST(FlowTable, KeepsAFlowWhileItIsSeenAndAcrossTheClocksWrap) {
  FlowTable table(100, 10s, 1);
  TouchAt(table, 42, 65530s)->Set(kSomeRoute, FlowTable::TickAt(SlbTime(65530s)));
  EXPECT_EQ(TouchAt(table, 42, 65540s)->route(), kSomeRoute);
  EXPECT_EQ(TouchAt(table, 42, 65550s)->route(), kSomeRoute);
  EXPECT_EQ(TouchAt(table, 43, 65550s)->route(), Route());
  EXPECT_EQ(TouchAt(table, 42, 65562s)->route(), Route());
}

TEST(FlowTable, AFloodEvictsNoLiveFlow) {
  FlowTable table(64, 10s, 1);
  TouchAt(table, 0, 0s)->Set(kSomeRoute, 0);
  int tracked = 1;
  for (uint64_t flow = 1; flow < 10000; ++flow)
    tracked += TouchAt(table, flow, 5s) != nullptr ? 1 : 0;
  EXPECT_EQ(tracked, 128);
  EXPECT_EQ(TouchAt(table, 0, 6s)->route(), kSomeRoute);
  EXPECT_NE(TouchAt(table, 20000, 16s), nullptr);  // The flood has expired.
}

TEST(FlowTable, AnyWorkerCanPeekAtTheYoungestEntry) {
  FlowTables tables(3, 64, 10s, 1);
  TouchAt(tables[0], 42, 0s)->Set({TargetIndex(2)}, 0);
  TouchAt(tables[2], 42, 6s)->Set(kSomeRoute, 6);
  EXPECT_EQ(tables.Peek(42, 4)->route(), kSomeRoute);  // By a clock that is a moment behind.
  EXPECT_EQ(tables.Peek(43, 6), nullptr);
  EXPECT_EQ(tables.Peek(42, 18), nullptr);
}

}  // namespace
}  // namespace beaver::slb
