#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

class MetricsTest : public LabTest {
 protected:
  std::string Get(const std::string& host, const std::string& path) const {
    const int port = host == "controller" ? 7430 : host.starts_with("slb") ? 7431 : 7432;
    return MustOn(host, {"curl", "-sS", "-w", path == "healthz" ? "%{http_code}" : "",
                         fmt::format("127.0.0.1:{}/{}", port, path)});
  }
};

TEST_F(MetricsTest, AllThreeDaemonsServeWhatPromtoolAccepts) {
  StartLab(Roomy({.slbs = 1, .backends = 1}));
  Fetch(5);
  On("client", {"curl", "-m", "0.1", "203.0.113.10:81"});
  Decided();
  const std::string some = R"( [1-9][0-9]*)"
                           "\n";
  const std::map<std::string, std::vector<std::string>> expected = {
      {"slb0",
       {R"(slb_vip_packets_total\{group="web",vip="203.0.113.10"\})" + some,
        R"(slb_vip_bytes_total\{group="web",vip="2001:db8:100::10"\} 0)",
        R"(slb_backend_bytes_total\{group="web",backend="backend0"\})" + some,
        R"(slb_drops_total\{reason="no_service"\})" + some,
        R"(slb_drops_total\{reason="too_big"\} 0)"}},
      {"backend0",
       {R"(backend_vip_packets_total\{group="web",vip="203.0.113.10"\})" + some,
        R"(backend_drops_total\{reason="bad_inner"\} 0)",
        R"(backend_bypasses_total\{reason="unstamped"\} 0)"}},
      {"controller",
       {R"(snapshots_accepted_total\{group="web"\} 1)",
        R"(snapshots_rejected_total\{group="web",reason="bypass"\} 0)",
        R"(snapshot_window_seconds_count\{group="web"\} 1)",
        R"(member_backend_serving\{group="web",backend="backend0"\} 1)"}}};
  for (const auto& [host, lines] : expected) {
    const std::string page = Get(host, "metrics");
    const Output verdict = On(host, {"promtool", "check", "metrics"}, page);
    EXPECT_EQ(verdict.exit_code, 0) << verdict.err;
    for (const std::string& line : lines)
      EXPECT_THAT(page, testing::ContainsRegex("\nbeaver_" + line));
    EXPECT_EQ(Get(host, "healthz"), "ok\n200");
  }
  lab().Processes(Must(lab().spec().FindHost("backend0"))).front().Signal(SIGKILL);
  Await("the backend to be unhealthy",
        [&] { return Get("backend0", "healthz").ends_with("Connection refused\n503"); });
}

TEST_F(MetricsTest, TheyListenOnLoopbackUnlessToldOtherwiseAndAScrapeIsNoBypass) {
  StartLab();
  const auto scrape = [&](const char* address) {
    return On("router", {"curl", "-sSf", address}).exit_code;
  };
  constexpr int kRefused = 7;
  for (const char* address :
       {"198.18.2.2:7430/metrics", "198.18.2.10:7431/metrics", "198.18.1.11:7432/metrics"})
    EXPECT_EQ(scrape(address), kRefused);
  EditSettings("backend0", "run_dir:", "metrics: 198.18.1.10:9999\nrun_dir:");
  EXPECT_EQ(scrape("198.18.1.10:9999/metrics"), 0);
  EXPECT_THAT(MustOn("router", {"curl", "-sS", "198.18.1.10:9999/metrics"}),
              HasSubstr("bypasses_total{reason=\"unstamped\"} 0\n"));
  EditSettings("slb0", "run_dir:", "metrics: off\nrun_dir:");
  EXPECT_EQ(On("slb0", {"curl", "-sS", "127.0.0.1:7431/metrics"}).exit_code, kRefused);
}

}  // namespace
}  // namespace beaver::test
