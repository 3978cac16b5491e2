#include "slb/switch_log.h"

#include "tests/support/matchers.h"

namespace beaver::slb {
namespace {

Ack::Passing Between(int from, int to) { return {SlbTime(Nanos(from)), SlbTime(Nanos(to))}; }

IdRun Ids(uint64_t first, uint64_t last) { return {SnapshotId(first), SnapshotId(last)}; }

TEST(SwitchLog, ReportsTheFirstPassingEvenIfALaterIdCausedIt) {
  SwitchLog log;
  log.Jump(SnapshotId(4));
  log.Record(SnapshotId(7), Between(10, 11));
  log.Record(SnapshotId(8), Between(20, 21));
  EXPECT_EQ(log.FirstPassing(Ids(5, 5)), Between(10, 11));
  EXPECT_EQ(log.FirstPassing(Ids(8, 8)), Between(20, 21));
  EXPECT_EQ(log.FirstPassing(Ids(6, 8)), Between(10, 21));
}

TEST(SwitchLog, AdmitsWhatItDoesNotKnow) {
  SwitchLog log;
  log.Jump(SnapshotId(4));
  EXPECT_EQ(log.FirstPassing(Ids(4, 4)), std::nullopt);
  for (size_t i = 0; i <= SwitchLog::kRemembered; ++i) log.Record(log.sid().Next(), Between(1, 2));
  EXPECT_EQ(log.FirstPassing(Ids(5, 5)), std::nullopt);
  EXPECT_EQ(log.FirstPassing(Ids(6, 6)), Between(1, 2));
}

}  // namespace
}  // namespace beaver::slb
