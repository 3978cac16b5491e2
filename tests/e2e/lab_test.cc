// beaver-lab itself, through its command line.

#include <sys/stat.h>

#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/sockets.h"
#include "tests/support/packets.h"
#include "tools/lab/namespaces.h"

namespace beaver::test {
namespace {

Output LabCli(Command arguments) {
  arguments.insert(arguments.begin(), Program("beaver-lab"));
  return Must(lab::Run(arguments));
}

std::string Leftovers() {
  return Must(lab::Run({"sh", "-c", "ip netns; ip -br link; ip route; ls \"$0\" /run/dpdk",
                        lab::LabsFolder()}))
      .out;
}

class LabCliTest : public testing::Test {
 protected:
  void SetUp() override { Must(MakeFolder(lab::LabsFolder(), 0755)); }
  void TearDown() override {
    for (const char* name : {"one", "two"}) LabCli({"down", "--name", name});
  }
};

TEST_F(LabCliTest, TwoLabsRunAtOnceAndLeaveNothingBehind) {
  const std::string before = Leftovers();
  ASSERT_EQ(LabCli({"up", "--name", "one", "--backends", "1"}).err, "");
  ASSERT_EQ(LabCli({"up", "--name", "two", "--backends", "1", "--app", "redis", "--client-delay",
                    "0", "--slbs", "1"})
                .err,
            "");
  EXPECT_THAT(LabCli({"up", "--name", "one"}).err, HasSubstr("a lab named \"one\" exists"));
  const Command fetch = {"exec", "--name", "one", "client", "--", "curl", "-sS", kVip};
  EXPECT_EQ(LabCli(fetch).out, "backend0\n");
  EXPECT_EQ(LabCli({"exec", "--name", "two", "client", "--", "redis-cli", "-h", kVip, "ping"}).out,
            "PONG\n");
  EXPECT_EQ(LabCli({"exec", "--name", "one", "router", "--", "sh", "-c", "exit 7"}).exit_code, 7);
  EXPECT_THAT(LabCli({"exec", "--name", "one", "router", "--", "ip", "route"}).out,
              Not(HasSubstr("default")));

  const std::vector<lab::Process> processes =
      lab::ProcessesInNamespaces({"beaver.two.slb0", "beaver.two.backend0"});
  EXPECT_EQ(processes.size(), 3);
  EXPECT_EQ(LabCli({"down", "--name", "two"}).exit_code, 0);
  EXPECT_TRUE(std::ranges::none_of(processes, &lab::Process::Alive));
  EXPECT_EQ(LabCli({"stop", "--name", "one", "slb0"}).err, "");
  EXPECT_EQ(LabCli({"start", "--name", "one", "slb0"}).err, "");
  EXPECT_EQ(LabCli({"stop", "--name", "one", "slb1", "--kill"}).err, "");
  EXPECT_EQ(LabCli(fetch).out, "backend0\n");
  EXPECT_EQ(LabCli({"down", "--name", "one"}).exit_code, 0);
  EXPECT_EQ(Leftovers(), before);
}

TEST_F(LabCliTest, AnInterruptedUpCleansUp) {
  const TempFolder folder;
  const std::string before = Leftovers();
  const lab::Process up = Must(
      lab::Process::Start({Program("beaver-lab"), "up", "--name", "one", "--slow-slb", "250ms"},
                          folder.path() / "log"));
  Await("the lab to begin", [] { return lab::NamespaceExists("beaver.one.router"); });
  up.Signal(SIGINT);
  Await("it to end", [&] { return !up.Alive(); });
  EXPECT_EQ(Must(ReadFile(folder.path() / "log")), "beaver-lab: interrupted\n");
  EXPECT_EQ(Leftovers(), before);
}

// Nothing else shows the death: there is no controller, and the SLB has no saved configuration.
TEST_F(LabCliTest, StartFailsForADaemonThatDiesAndWaitsAsLongAsItIsTold) {
  ASSERT_EQ(LabCli({"up", "--name", "one", "--slbs", "1", "--backends", "1"}).err, "");
  for (const char* host : {"slb0", "controller"}) LabCli({"stop", "--name", "one", host});
  const Path folder = lab::LabsFolder() / "one/slb0";
  std::filesystem::remove_all(folder / "state");
  Must(WriteFile(folder / "slb.yaml", Must(ReadFile(folder / "slb.yaml")) + "workers: 2\n"));
  const Output dead = LabCli({"start", "--name", "one", "slb0"});
  EXPECT_EQ(dead.exit_code, 1);
  EXPECT_THAT(dead.err, HasSubstr("slb on slb0 has ended: beaver-slb: 2 workers need"));

  std::filesystem::remove(folder / "slb.yaml");
  ASSERT_EQ(mkfifo((folder / "slb.yaml").c_str(), 0600), 0);  // So it never gets any further.
  EXPECT_THAT(LabCli({"start", "--name", "one", "slb0", "--timeout", "70ms"}).err,
              HasSubstr("not ready after 70 ms"));
  EXPECT_THAT(Must(lab::Run({"env", "BEAVER_LAB_TIMEOUT=1us", Program("beaver-lab"), "up", "--name",
                             "two", "--slow-slb", "250ms"}))
                  .err,
              HasSubstr("not ready after 1 us"));
}

TEST_F(LabCliTest, RefusesWhatItCannotKeep) {
  EXPECT_THAT(LabCli({"up", "--name", "one", "--tau-min", "2ms"}).err,
              HasSubstr("more than the delay line enforces"));
  EXPECT_THAT(LabCli({"up", "--name", "one", "--tau-min", "0"}).err, HasSubstr("above zero"));
  EXPECT_THAT(LabCli({"down", "--name", ".."}).err, HasSubstr("is not a name"));
  EXPECT_THAT(LabCli({"exec", "--name", "one", "client", "--", "true"}).err,
              HasSubstr("no lab named \"one\""));
  EXPECT_EQ(LabCli({"exec", "client"}).exit_code, 2);
}

using DelayLineTest = LabTest;

// A lower bound, which no load on the machine can break.
TEST_F(DelayLineTest, NoRoundTripBeatsTauMin) {
  StartLab({.slbs = 1, .backends = 1});
  const Endpoint router{Ip("198.19.0.1"), 7};
  const TestServer echo(lab(), "router", SOCK_DGRAM, router, std::identity());
  const UniqueFd socket = Connected(OpenSocket(lab(), "client", SOCK_DGRAM), router);
  for (int i = 0; i < 300; ++i) {
    const ControllerTime start = ControllerClock::now();
    SendText(socket, "?");
    ReceiveOnce(socket);
    ASSERT_GE(ControllerClock::now() - start, lab().spec().TauMin());
  }
}

}  // namespace
}  // namespace beaver::test
