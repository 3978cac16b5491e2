#include "slb/snapshot/switch_book.h"

#include <thread>

#include "tests/support/matchers.h"

namespace beaver::slb {
namespace {

class SwitchBookTest : public testing::Test {
 protected:
  SwitchBookTest() { book_.SetGeneration(Generation(4), SnapshotId(100'000)); }

  // At `now`; each reading of the clock takes a nanosecond. Returns each id's interval, or what
  // else came.
  std::string Send(int now, uint64_t first, uint64_t last,
                   std::optional<std::pair<int, int>> schedule = std::nullopt) {
    Init init;
    if (schedule) init.schedule = {SlbTime(Nanos(schedule->first)), Nanos(schedule->second)};
    const auto result = book_.Answer(
        {GroupId(1), Generation(4), Incarnation(9), {SnapshotId(first), SnapshotId(last)}, init},
        SlbTime(Nanos(now)), [&] { return SlbTime(Nanos(now++)); });
    if (const auto* drop = std::get_if<DatagramDrop>(&result)) return std::string(Name(*drop));
    const auto* ack = std::get_if<Ack>(&std::get<Datagram>(result).body);
    if (ack == nullptr) return "receipt";
    if (!ack->passing) return "forgotten";
    std::string text;
    for (uint64_t i = 0; i <= last - first; ++i) {
      text += fmt::format("[{},{}]", ack->passing->Earliest(i).time_since_epoch().count(),
                          ack->passing->Latest(i).time_since_epoch().count());
    }
    return text;
  }

  uint64_t SidAt(int time) const { return cell_->At(SlbTime(Nanos(time))).value(); }

  const std::shared_ptr<SidCell> cell_ = std::make_shared<SidCell>();
  SwitchBook book_{Incarnation(9), cell_};
};

TEST_F(SwitchBookTest, AnswersARepeatedInitAsItDidTheFirst) {
  EXPECT_EQ(Send(10, 5, 5), "[10,11]");
  EXPECT_EQ(SidAt(0), 5);
  EXPECT_EQ(Send(50, 5, 5), "[10,11]");
}

TEST_F(SwitchBookTest, SendsAckOnlyOnceTheWholeRunHasPassed) {
  EXPECT_EQ(Send(10, 5, 7, {{100, 10}}), "receipt");
  EXPECT_EQ(SidAt(99), 4);
  EXPECT_EQ(SidAt(110), 6);
  EXPECT_EQ(Send(119, 5, 7, {{100, 10}}), "receipt");
  EXPECT_EQ(Send(120, 5, 7, {{100, 10}}), "[100,100][110,110][120,120]");
}

TEST_F(SwitchBookTest, ReportsALateInitAsLate) {
  EXPECT_EQ(Send(114, 5, 7, {{100, 10}}), "receipt");
  EXPECT_EQ(Send(200, 5, 7, {{100, 10}}), "[100,115][110,115][120,120]");
}

TEST_F(SwitchBookTest, ReportsTheFirstPassingEvenIfALaterIdCausedIt) {
  Send(10, 8, 9, {{105, 10}});
  Send(20, 5, 7, {{100, 10}});
  EXPECT_EQ(SidAt(105), 8);
  EXPECT_EQ(Send(200, 5, 7, {{100, 10}}), "[100,100][105,110][105,120]");
  Send(300, 11, 11);
  EXPECT_EQ(Send(400, 10, 10), "[300,401]");
}

TEST_F(SwitchBookTest, AdmitsWhatItDoesNotKnowAndBoundsWhatItHolds) {
  EXPECT_EQ(Send(1, 4, 4), "forgotten");
  uint64_t id = 5;
  for (; id <= 5 + SwitchBook::kRemembered; ++id) Send(10, id, id);
  EXPECT_EQ(Send(20, 5, 5), "forgotten");
  for (size_t i = 0; i < SidCell::kMostRuns; ++i, ++id) {
    EXPECT_EQ(Send(30, id, id, {{1000, 0}}), "receipt");
  }
  EXPECT_EQ(Send(30, id, id, {{1000, 0}}), "datagram_schedule_full");
  EXPECT_EQ(Send(30, 100'001, 100'001), "datagram_unreserved_id");
  book_.SetGeneration(Generation(5000), SnapshotId(100'000));
  EXPECT_EQ(SidAt(0), 5000);
  EXPECT_EQ(Send(40, 5001, 5001), "datagram_wrong_generation");
}

TEST(SidCell, AReaderNeverSeesHalfOfASchedule) {
  SidCell cell;
  const std::jthread writer([&](const std::stop_token& stop) {
    // Each schedule gives an even id at time 1,000; parts of two would give an odd one.
    for (uint64_t i = 1; !stop.stop_requested(); ++i) {
      const SidCell::Run run{{SnapshotId(10 * i + i % 2), SnapshotId(10 * i + 9)},
                             {SlbTime(Nanos(1000 - i % 2)), 1ns}};
      cell.Publish(SnapshotId(), {&run, 1});
    }
  });
  for (SnapshotId last; last < SnapshotId(3'000'000);) {
    const SnapshotId sid = cell.At(SlbTime(1000ns));
    ASSERT_EQ(sid.value() % 2, 0);
    ASSERT_GE(sid, std::exchange(last, sid));
  }
}

}  // namespace
}  // namespace beaver::slb
