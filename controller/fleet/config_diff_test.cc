#include "controller/fleet/config_diff.h"

#include "common/model/services_file.h"
#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

v1::Services Web(const std::string& tau_min, int port, const std::string& backends) {
  return Must(ParseServices(
      "s.yaml", fmt::format("groups: [{{name: web, tau_min: {}, services: [{{vip: 203.0.113.10, "
                            "protocol: tcp, port: {}}}], backends: [{}]}}]",
                            tau_min, port, backends)));
}

TEST(ConfigDiff, ListsEachChangeAndIgnoresOrder) {
  const std::string a = "{name: a, address: 198.18.1.1}";
  const std::string b = "{name: b, address: 198.18.1.2}";
  const v1::Services before = Web("1ms", 80, a + "," + b);
  EXPECT_THAT(controller::DescribeChanges(before, Web("1000us", 80, b + "," + a)), IsEmpty());
  EXPECT_THAT(controller::DescribeChanges(
                  before, Web("2ms", 81, "{name: a, address: 198.18.1.1, weight: 5}")),
              ElementsAre("change group web: tau_min 1ms -> tau_min 2ms",
                          "change group web backend a: 198.18.1.1 weight 1 -> 198.18.1.1 weight 5",
                          "add group web service 203.0.113.10:81/tcp", "remove group web backend b",
                          "remove group web service 203.0.113.10:80/tcp"));
}

TEST(ConfigDiff, FindsWhatEmptiesAGroup) {
  const std::string a = "{name: a, address: 198.18.1.1}";
  const std::string b = "{name: b, address: 198.18.1.2}";
  const auto losses = [&](const v1::Services& after) {
    std::string text;
    for (const controller::Loss& loss : controller::FindLosses(Web("1ms", 80, a), after))
      text += loss.what + (loss.total ? "!" : "");
    return text;
  };
  EXPECT_EQ(losses(Web("2ms", 80, a + "," + b)), "");
  EXPECT_EQ(losses(Web("1ms", 80, b)), "removes every backend of group \"web\"");
  EXPECT_EQ(losses(Web("1ms", 80, "")), "removes every backend of group \"web\"!");
  EXPECT_EQ(losses(Web("1ms", 81, a)), "removes every service of group \"web\"");
  EXPECT_EQ(losses({}), "removes group \"web\"!");
}

}  // namespace
}  // namespace beaver::test
