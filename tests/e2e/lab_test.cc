// beaver-lab itself, through its command line.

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
