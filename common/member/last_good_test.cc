#include "common/member/last_good.h"

#include "tests/support/matchers.h"
#include "tests/support/temp_folder.h"

namespace beaver::test {
namespace {

class LastGoodTest : public testing::Test {
 protected:
  TempFolder folder_;
  const MemberSettings settings_{.name = "slb0", .state_dir = folder_.path()};
};

TEST_F(LastGoodTest, KeepsTheConfigurationButNoIds) {
  EXPECT_TRUE(absl::IsNotFound(LastGood(settings_).Load().status()));
  v1::Assignment assignment;
  v1::GroupPlan& plan = *assignment.add_groups();
  plan.set_name("web");
  const v1::Assignment expected = assignment;
  plan.set_generation(7);
  plan.set_reserved(1000);
  LastGood(settings_).Save(assignment, Must(Endpoint::Parse("198.18.2.2:7420")));
  EXPECT_EQ(Must(LastGood(settings_).Load()).assignment.DebugString(), expected.DebugString());
}

TEST_F(LastGoodTest, ReadsFormatOneAndRefusesWhatItCannotTrust) {
  const std::string one =
      "\x08\x01\x12\x04slb0\x1a\x0f"
      "198.18.2.2:7420\x22\x03\x08\xc1\x2f";
  const auto load = [&](const std::string& bytes) {
    folder_.Write("slb0.assignment", bytes);
    return LastGood(settings_).Load();
  };
  EXPECT_EQ(Must(load(one)).assignment.geneve_port(), 6081);
  for (size_t size = 0; size < one.size(); ++size)
    EXPECT_THAT(ErrorOf(load(one.substr(0, size))), HasSubstr("is damaged"));
  EXPECT_THAT(ErrorOf(load("\x08\x02" + one.substr(2))),
              HasSubstr("has format 2, from a later release"));
}

}  // namespace
}  // namespace beaver::test
