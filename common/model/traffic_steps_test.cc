#include "common/model/traffic_steps.h"

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

// Ids 10 to 19. Row 0 starts at 5 packets, and row 1 appears at id 12.
v1::RecordedState SteppedState() {
  v1::RecordedState state;
  state.set_first(10);
  state.set_last(19);
  state.mutable_result()->mutable_traffic()->add_rows()->set_packets(5);
  state.mutable_result()->mutable_traffic()->add_rows();
  v1::TrafficSteps& steps = *state.mutable_steps();
  for (const auto& [offset, row] : {std::pair(2, 0), {2, 1}, {7, 1}}) {
    steps.add_offsets(offset);
    steps.add_rows(row);
    steps.add_packets(1);
    steps.add_bytes(60);
    steps.add_connections(0);
  }
  return state;
}

std::string PacketsByRow(const v1::TrafficCounts& traffic) {
  std::string text;
  for (const auto& row : traffic.rows()) text += " " + std::to_string(row.packets());
  return text;
}

TEST(TrafficSteps, HoldFromTheirOwnIdOn) {
  const v1::RecordedState state = SteppedState();
  for (const auto& [offset, packets] :
       {std::pair(0, " 5"), {1, " 5"}, {2, " 6 1"}, {6, " 6 1"}, {7, " 6 2"}, {9, " 6 2"}}) {
    EXPECT_EQ(PacketsByRow(TrafficAt(state.result().traffic(), state.steps(), offset)), packets);
  }
}

TEST(TrafficSteps, AreSpeltOutForAnEarlierController) {
  std::vector<std::string> runs;
  for (const v1::RecordedState& state : WithoutSteps(SteppedState())) {
    runs.push_back(fmt::format("{}-{}{}", state.first(), state.last(),
                               PacketsByRow(state.result().traffic())));
  }
  EXPECT_THAT(runs, ElementsAre("10-11 5", "12-16 6 1", "17-19 6 2"));
}

TEST(TrafficSteps, AreRefusedIfGarbled) {
  const v1::RecordedState state = SteppedState();
  std::vector<v1::TrafficSteps> garbled(3, state.steps());
  garbled[0].set_rows(0, 2);
  garbled[1].set_offsets(2, 1);
  garbled[2].add_bytes(1);
  EXPECT_TRUE(StepsAreSound(state.result().traffic(), state.steps()));
  for (const auto& steps : garbled) EXPECT_FALSE(StepsAreSound(state.result().traffic(), steps));
}

}  // namespace
}  // namespace beaver::test
