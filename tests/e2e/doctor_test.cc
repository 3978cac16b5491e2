#include <nlohmann/json.hpp>

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

class DoctorTest : public LabTest {
 protected:
  // "severity check host", to the problem and its remedy.
  std::multimap<std::string, std::string> Findings() const {
    std::multimap<std::string, std::string> findings;
    const nlohmann::json diagnosis = CtlJson({"doctor"});
    for (const auto& finding : diagnosis["findings"]) {
      const auto text = [&](const char* key) { return finding[key].get<std::string>(); };
      findings.emplace(text("severity") + " " + text("check") + " " + text("host"),
                       text("problem") + " | " + text("remedy"));
    }
    return findings;
  }

  void AwaitFinding(const std::string& key, const std::string& text) const {
    Await(key + ": " + text, [&] {
      return std::ranges::any_of(Findings(), [&](const auto& finding) {
        return finding.first == key && finding.second.find(text) != std::string::npos;
      });
    });
  }
};

TEST_F(DoctorTest, ASoundLabGetsOnlyAdvice) {
  StartLab({.xdp_mode = "generic", .client_delay = 100ms});
  std::set<std::string> keys;
  for (const auto& [key, text] : Findings()) keys.insert(key);
  EXPECT_THAT(keys, testing::IsSupersetOf({"advice hugepages slb1", "advice mtu ",
                                           "advice timestamps controller", "advice xdp backend2"}));
  const Output output = Ctl({"doctor"});
  EXPECT_EQ(output.exit_code, 0);
  EXPECT_THAT(output.out, AllOf(HasSubstr("advice: xdp on backend0, backend1, backend2\n"),
                                testing::EndsWith("No problems found.\n")));
}

TEST_F(DoctorTest, FindsEachFaultAndSaysHowToMendIt) {
  StartLab();
  EditConfig("tau_min: 10ms", "tau_min: 100ns");
  MustOn("backend0", {"sh", "-c",
                      "cd /proc/sys/net/ipv4/conf; echo 0 >all/rp_filter; echo 1 >eth0/rp_filter; "
                      "ip link set eth0 mtu 1300"});
  MustOn("backend1", {"sh", "-c", "ip tuntap add second mode tap; ip link set second up"});
  MustOn("controller", {"curl", "-sS", "198.18.1.12", "198.18.1.12"});
  MustOn("router", {"ping", "-c1", "198.18.1.12"});

  AwaitFinding("problem tau_min ", "has a tau_min of 100 ns, but the fleet's window is");
  AwaitFinding("problem mtu backend0", "its MTU of 1300 is below slb0's 1500");
  AwaitFinding("problem mtu ", "IPv6 needs 1280 | raise the MTU between SLBs and backends to 1548");
  AwaitFinding("problem rp_filter backend0", "| sysctl -w net/ipv4/conf/eth0/rp_filter=2");
  AwaitFinding("problem interface backend1", "\"second\" is in neither");
  AwaitFinding("problem bypass backend2", "{protocol: icmp, from: \"198.18.1.1\"}");
  EXPECT_THAT(Findings().lower_bound("problem bypass backend2")->second,
              HasSubstr("{protocol: tcp, port: 80, from: \"198.18.2.2\"}"));
  EXPECT_EQ(Ctl({"doctor"}).exit_code, 1);
}

}  // namespace
}  // namespace beaver::test
