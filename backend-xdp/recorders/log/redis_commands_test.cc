#include "backend-xdp/recorders/log/redis_commands.h"

#include "backend-xdp/recorders/log/redis_connection.h"
#include "tests/support/matchers.h"

namespace beaver::backend {
namespace {

TEST(RedisCommands, AreTakenOnlyWhenWhole) {
  const std::string stream = recipes::EncodeCommand({"SET", "a", "b\r\n"});
  CommandWords command;
  for (size_t size = 0; size <= stream.size(); ++size) {
    std::string_view rest(stream.data(), size);
    EXPECT_EQ(test::Must(TakeRedisCommand(rest, command)), size == stream.size());
    EXPECT_EQ(rest.size(), size % stream.size());
  }
  EXPECT_THAT(command, testing::ElementsAre("SET", "a", "b\r\n"));
  std::string_view nonsense = "+OK\r\n";
  EXPECT_TRUE(absl::IsDataLoss(TakeRedisCommand(nonsense, command).status()));
}

TEST(RedisCommands, HaveTheirExpiryPutOffOnce) {
  const std::string late = std::to_string(kExpiryShift + 5);
  const std::vector<std::pair<CommandWords, recipes::Words>> cases = {
      {{"set", "pxat", "5", "pxat", "5"}, {"set", "pxat", "5", "pxat", late}},
      {{"SET", "a", "PXAT"}, {"SET", "a", "PXAT"}},
      {{"pexpireat", "a", "5", "GT"}, {"pexpireat", "a", late, "GT"}},
      {{"RESTORE", "a", late, "x", "ABSTTL"}, {"RESTORE", "a", late, "x", "ABSTTL"}},
      {{"RESTORE-ASKING", "a", "0", "x"}, {"RESTORE-ASKING", "a", "0", "x"}},
      {{"multi"}, {}}};
  for (const auto& [command, expected] : cases) {
    std::string sent;
    EXPECT_EQ(test::Must(AppendForReplay(command, sent)), !expected.empty());
    EXPECT_EQ(sent, expected.empty() ? "" : recipes::EncodeCommand(expected));
  }
}

TEST(RedisLayout, IsThatOfAMasterWhoseSlotsStandStill) {
  const auto layout = [](const std::string& own) {
    return SlotLayout("a 1:2@3 master - 0 0 1 connected 9\nb 1:3@4 " + own + "\n");
  };
  EXPECT_EQ(test::Must(layout("myself,master - 0 0 2 connected 0-5 7")),
            "Redis Cluster slots 0-5 7");
  EXPECT_THAT(test::ErrorOf(layout("myself,master - 0 0 2 connected 0-5 [5->-a]")),
              testing::HasSubstr("being moved"));
  EXPECT_THAT(test::ErrorOf(layout("myself,slave a 0 0 2 connected")),
              testing::HasSubstr("is a replica"));
}

}  // namespace

}  // namespace beaver::backend
