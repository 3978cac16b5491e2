#include "slb/tables/flow_table.h"

#include "tests/support/matchers.h"

namespace beaver::slb {
namespace {

FlowTable::Entry* TouchAt(FlowTable& table, uint64_t flow, Nanos time, Nanos timeout = 10s,
                          bool tcp = true) {
  return table.Touch(table.Locate(flow, tcp), FlowTable::TickAt(SlbTime(time)),
                     FlowTable::TicksIn(timeout));
}

constexpr Route kSomeRoute{TargetIndex(65535), true};

TEST(FlowTable, KeepsAFlowWhileItIsSeenAndAcrossTheClocksWrap) {
  FlowTable table(100, 1);
  TouchAt(table, 42, 65530s)->Set(kSomeRoute);
  EXPECT_EQ(TouchAt(table, 42, 65540s)->route(), kSomeRoute);
  EXPECT_EQ(TouchAt(table, 42, 65550s)->route(), kSomeRoute);
  EXPECT_EQ(TouchAt(table, 43, 65550s)->route(), Route());
  EXPECT_EQ(TouchAt(table, 42, 65562s)->route(), Route());
}

TEST(FlowTable, EachFlowHasItsOwnTimeoutAndOnlyLiveUdpIsCounted) {
  FlowTable table(100, 1);
  TouchAt(table, 1, 0s, 1h)->Set({TargetIndex(5)});
  TouchAt(table, 2, 0s, 4s, false)->Set({TargetIndex(5)});
  TouchAt(table, 3, 0s, 30s, false)->Set({TargetIndex(5)});
  const auto count_at = [&](FlowTable::Tick now) {
    std::vector<uint64_t> counts(1 << 16);
    for (size_t part = 0; part < 7; ++part) table.CountUdp(part, 7, now, counts);
    return counts[5];
  };
  EXPECT_EQ(count_at(4), 2);
  EXPECT_EQ(count_at(6), 1);
  EXPECT_EQ(count_at(32), 0);
  EXPECT_NE(table.Peek(1, true, 3600), nullptr);
}

TEST(FlowTable, AFloodEvictsNoLiveFlow) {
  FlowTable table(64, 1);
  TouchAt(table, 0, 0s)->Set(kSomeRoute);
  int tracked = 1;
  for (uint64_t flow = 1; flow < 10000; ++flow)
    tracked += TouchAt(table, flow, 5s) != nullptr ? 1 : 0;
  EXPECT_EQ(tracked, 128);
  EXPECT_EQ(TouchAt(table, 0, 6s)->route(), kSomeRoute);
  EXPECT_NE(TouchAt(table, 20000, 16s), nullptr);  // The flood has expired.
}

TEST(FlowTable, AnyWorkerCanPeekAtTheYoungestEntry) {
  FlowTables tables(3, 64, 1);
  TouchAt(tables[0], 42, 0s)->Set({TargetIndex(2)});
  TouchAt(tables[2], 42, 6s)->Set(kSomeRoute);
  EXPECT_EQ(tables.Peek(42, true, 4)->route(), kSomeRoute);  // By a clock that is a moment behind.
  EXPECT_EQ(tables.Peek(43, true, 6), nullptr);
  EXPECT_EQ(tables.Peek(42, true, 18), nullptr);
}

}  // namespace
}  // namespace beaver::slb
