#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

using ServiceBackendsTest = LabTest;

TEST_F(ServiceBackendsTest, ABackupServesWhileTheServicesOwnCheckFails) {
  StartLab(Roomy({.slbs = 1}));
  EditConfig("protocol: tcp, port: 80}",
             "protocol: tcp, port: 80, backends: [backend0], backup: [backend2], health: [{kind: "
             "http, interval: 100ms}]}");
  const auto await_serving = [&](const std::string& row) {
    Await(row, [&] {
      return testing::Value(Ctl({"status"}).out,
                            testing::ContainsRegex("203.0.113.10:80/tcp +" + row));
    });
    AwaitReady();
  };
  await_serving("backend0 +backend2");
  EXPECT_THAT(Fetch(), ElementsAre("backend0"));
  Must(lab().StopApp("backend0"));
  await_serving("backend2 +backend0");
  EXPECT_THAT(Fetch(), ElementsAre("backend2"));
  Must(lab().StartApp("backend0"));
  await_serving("backend0 +backend2");

  // An SLB that starts with no controller has the service's pool too.
  Must(lab().Stop("controller"));
  Must(lab().Restart("slb0"));
  EXPECT_THAT(Fetch(), ElementsAre("backend0"));
}

}  // namespace
}  // namespace beaver::test
