#include <absl/time/clock.h>
#include <fcntl.h>
#include <sys/stat.h>

#include "common/yaml_file.h"
#include "tests/e2e/background_client.h"
#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/sockets.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

constexpr uint16_t kSinkPort = 9;

// The cut command reads a FIFO, so it runs until the test lets it go.
class CommandRecorderTest : public LabTest {
 protected:
  void Start(const std::string& limits = "hold_timeout: 1m",
             const std::string& collect = "[echo, state]") {
    ASSERT_EQ(mkfifo(fifo_.c_str(), 0600), 0);
    StartWith(fmt::format("cut: [cat, {}], collect: {}, {}", YamlString(fifo_.native()), collect,
                          limits));
  }

  void StartWith(const std::string& keys) {
    StartLab(
        {.slbs = 1, .backends = 1, .recorders = "  - {kind: command, name: c, " + keys + "}\n"});
    AddService(v1::PROTOCOL_UDP, kSinkPort);
    sink_ = Bound(OpenSocket(lab(), "backend0", SOCK_DGRAM), {Ip(kVip), kSinkPort});
    const int room = 64 << 20;
    setsockopt(sink_.get(), SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room);
    source_ = Connected(OpenSocket(lab(), "client", SOCK_DGRAM), {Ip(kVip), kSinkPort});
  }

  // Returns once the cut command is running. Closing `cut_` ends it.
  void BeginRound() {
    round_ = std::async(std::launch::async, [this] { return OneRound(); });
    Await("the cut command", [&] {
      return (cut_ = UniqueFd(open(fifo_.c_str(), O_WRONLY | O_NONBLOCK | O_CLOEXEC))).valid();
    });
  }

  // An agent understates a lapse's age, so a long hold can reach back to the agent's own start.
  void ExpectRoundRecorded() {
    const v1::Snapshot snapshot = round_.get();
    EXPECT_THAT(snapshot.detail(), AnyOf("", HasSubstr("its XDP or tc program was missing")));
  }

  int Queued() const {
    const std::string line =
        MustOn("backend0", {"awk", "{ print $3 }", "/proc/net/netfilter/nfnetlink_queue"});
    return line.empty() ? -1 : std::stoi(line);
  }

  void Hold(int count) {
    for (int i = 1; i <= count; ++i) SendText(source_, std::to_string(i));
    Await("the packets to wait", [&] { return Queued() == count; });
  }

  void ExpectInOrder(int64_t count) {
    for (int i = 1; i <= count; ++i) ASSERT_EQ(ReceiveOnce(sink_), std::to_string(i));
  }

  void ExpectNothingInPlace() {
    Await("the queue and its rule to go", [&] {
      return Queued() == -1 && MustOn("backend0", {"nft", "list", "tables"}).empty();
    });
  }

  void TearDown() override {
    cut_ = {};
    LabTest::TearDown();
  }

  const Path fifo_ = scratch_.path() / "fifo";
  UniqueFd sink_;
  UniqueFd source_;
  std::future<v1::Snapshot> round_;
  UniqueFd cut_;
};

TEST_F(CommandRecorderTest, HoldsPacketsThatReachIpThroughAnotherDevice) {
  Start();
  MustOn("backend0",
         {"sh", "-ec",
          "ip link add br0 address $(cat /sys/class/net/eth0/address) up type bridge; "
          "ip link set eth0 master br0; ip address flush dev eth0; "
          "ip address add 198.18.1.10/24 dev br0; ip route add default via 198.18.1.1"});
  EditSettings("backend0", "[eth0]", "[eth0]\nignore_interfaces: [br0]");
  BeginRound();
  Hold(10);
  cut_ = {};
  ExpectInOrder(10);
  ExpectRoundRecorded();
}

TEST_F(CommandRecorderTest, APacketThatTakesAnotherWayThanTheHoldFailsTheSnapshot) {
  Start();
  MustOn("backend0", {"sh", "-ec",
                      "ip link add away type veth peer name far; "
                      "tc filter add dev eth0 ingress protocol ip u32 match ip dport 10 0xffff "
                      "action mirred egress redirect dev away"});
  AddService(v1::PROTOCOL_UDP, 10);
  const UniqueFd other = Connected(OpenSocket(lab(), "client", SOCK_DGRAM), {Ip(kVip), 10});
  BeginRound();
  SendText(other, "past");
  Hold(20);
  cut_ = {};
  EXPECT_THAT(round_.get().detail(), HasSubstr("1 packet(s) got past the hold"));
  ExpectInOrder(20);
  Await("the doctor", [&] { return Ctl({"doctor"}).out.find("flowtable") != std::string::npos; });

  BeginRound();
  Hold(1);
  cut_ = {};
  ExpectRoundRecorded();
  Await("the problem to go", [&] { return Member("backend0").problem().empty(); });
}

TEST_F(CommandRecorderTest, AScriptWithNoInterpreterIsReportedAtStart) {
  const Path script = scratch_.Write("cut", "#!/nowhere -e\n");
  ASSERT_EQ(chmod(script.c_str(), 0700), 0);
  StartWith(fmt::format("cut: [{}], collect: [cat]", YamlString(script.native())));
  EXPECT_THAT(Must(ReadFile(FolderOf("backend0") / "backend.log")),
              HasSubstr("needs the interpreter \"/nowhere\""));
}

TEST_F(CommandRecorderTest, ARecorderThatCannotWorkSaysSoAtStartAndInTheDoctor) {
  Start();
  MustOn("backend0", {"nft", "add table ip beaver"});
  Must(lab().Restart("backend0"));
  const std::string problem = "the recorder \"c\" cannot work: cannot add the nftables rule";
  EXPECT_THAT(Must(ReadFile(FolderOf("backend0") / "backend.log")), HasSubstr(problem));
  Await("the status", [&] { return Member("backend0").problem().starts_with(problem); });
  EXPECT_THAT(Ctl({"doctor"}).out,
              AllOf(HasSubstr("problem: recorder on backend0"), Not(HasSubstr("problem: member"))));
  MustOn("backend0", {"nft", "delete table ip beaver"});
  Await("the problem to go", [&] { return Member("backend0").problem().empty(); });
}

TEST_F(CommandRecorderTest, ASnapshotsTimeIsThatOfItsCutAndNotOfItsVerdict) {
  Start();
  const absl::Time before = absl::Now();
  BeginRound();
  const absl::Time after = absl::Now();
  Hold(10);
  cut_ = {};
  absl::Time time;
  ASSERT_TRUE(absl::ParseTime(absl::RFC3339_full, round_.get().time(), &time, nullptr));
  EXPECT_GE(time + absl::Milliseconds(1), before);
  EXPECT_LE(time, after);
}

TEST_F(CommandRecorderTest, HoldsPacketsUntilTheCutExitsAndReleasesThemInOrder) {
  Start();
  ExpectNothingInPlace();
  BeginRound();
  MustOn("backend0", {"nft", "flush", "ruleset"});  // As a firewall's reload does.
  Hold(100);
  char byte = 0;
  EXPECT_EQ(recv(sink_.get(), &byte, 1, MSG_DONTWAIT), -1);

  // More keep coming during the release, and none may overtake. A gap would be a loss on the way.
  BackgroundClient more([&](int64_t number) {
    if (number <= 50'000) SendText(source_, std::to_string(100 + number));
    std::this_thread::sleep_for(20us);
  });
  Await("more to wait", [&] { return Queued() > 500; });
  cut_ = {};
  const v1::Snapshot snapshot = round_.get();
  more.Stop();
  ASSERT_EQ(VerdictOf(snapshot), "accepted") << snapshot.detail();
  ExpectInOrder(100);
  std::array<char, 16> text{};
  for (int last = 100; recv(sink_.get(), text.data(), text.size(), MSG_DONTWAIT) > 0;
       last = std::stoi(std::exchange(text, {}).data())) {
    ASSERT_GT(std::stoi(text.data()), last);
  }
  const v1::RecorderResult& result = RecorderOf(snapshot.backends(0), "c");
  EXPECT_GT(result.held_packets(), 500);
  EXPECT_GT(result.held_ns(), 0);
  EXPECT_THAT(Ctl({"show", snapshot.id()}).out,
              testing::ContainsRegex("backend0 +c +6 B +[0-9.]+ m?s +[0-9]+"));
  ExpectNothingInPlace();
}

TEST_F(CommandRecorderTest, LocalPacketsWaitTooButForThoseOfTheListedPorts) {
  Start("hold_timeout: 1m, pass_local_ports: [80]");
  for (const char* address : {"127.0.0.1", "::1", "198.18.1.10"}) {
    const int family = Ip(address).family();
    sink_ = Bound(OpenSocket(lab(), "backend0", SOCK_DGRAM, family), {Ip(address), 10});
    source_ = Connected(OpenSocket(lab(), "backend0", SOCK_DGRAM, family), {Ip(address), 10});
    BeginRound();
    Hold(10);
    EXPECT_EQ(MustOn("backend0", {"curl", "-sS", "127.0.0.1"}), "backend0\n");
    char byte = 0;
    EXPECT_EQ(recv(sink_.get(), &byte, 1, MSG_DONTWAIT), -1);
    cut_ = {};
    ExpectInOrder(10);
    const v1::Snapshot snapshot = round_.get();
    ASSERT_EQ(VerdictOf(snapshot), "accepted") << snapshot.detail();
    EXPECT_GE(RecorderOf(snapshot.backends(0), "c").held_packets(), 10);
  }
}

// The commands are grandchildren, and together they receive more than hold_size.
TEST_F(CommandRecorderTest, TheCommandsOwnLocalTrafficNeverWaits) {
  StartWith(R"yaml(hold_timeout: 1m, hold_size: 200KiB, collect: [echo], cut: [bash, -ec, '
      for host in 127.0.0.1 "[::1]" 198.18.1.10 127.0.0.1:81; do (curl -sSf "$host/[1-50]"; true); done;
      exec 3<>/dev/udp/127.0.0.1/10; echo ping >&3; head -c 4 <&3'])yaml");
  const TestServer echo(lab(), "backend0", SOCK_DGRAM, {Ip("127.0.0.1"), 10},
                        [](const std::string& request) { return request; });
  MustOn("backend0", {"nft",
                      "table ip n { chain c { type nat hook output priority 0; tcp dport 81 "
                      "redirect to 80; }; }"});
  const v1::Snapshot snapshot = OneRound();
  EXPECT_EQ(VerdictOf(snapshot), "accepted") << snapshot.detail();
}

// As a container's entry point does, a script starts the service and then becomes the agent.
TEST_F(CommandRecorderTest, AServiceThatIsTheAgentsChildWaitsLikeAnyOther) {
  Start();
  Must(lab().Stop("backend0"));
  Background(
      "backend0",
      {"sh", "-c", "redis-server --port 7000 --save '' & exec beaver-backend --config \"$0\"",
       FolderOf("backend0") / "backend.yaml"});
  Await("the service", [&] {
    return On("backend0", {"redis-cli", "-p", "7000", "ping"}).out == "PONG\n";
  });
  AwaitReady();
  const UniqueFd client =
      Connected(OpenSocket(lab(), "backend0", SOCK_STREAM), {Ip("127.0.0.1"), 7000});
  SendText(client, "PING\r\n");
  EXPECT_EQ(ReceiveOnce(client), "+PONG\r\n");
  BeginRound();
  SendText(client, "PING\r\n");
  Await("it to be sent again", [&] { return Queued() >= 2; });
  cut_ = {};
  EXPECT_EQ(ReceiveOnce(client), "+PONG\r\n");
  ExpectRoundRecorded();
}

TEST_F(CommandRecorderTest, ACommandThatWaitsForAnotherProgramsLocalTrafficIsToldWhatToDo) {
  StartWith(
      "hold_timeout: 2s, pass_local_ports: [], collect: [echo], cut: [bash, -ec, 'exec "
      "3<>/dev/udp/127.0.0.1/10; "
      "echo >&3; head -c 1 <&3']");
  const TestServer proxy(lab(), "backend0", SOCK_DGRAM, {Ip("127.0.0.1"), 10}, [&](const auto&) {
    return MustOn("backend0", {"curl", "-sS", "127.0.0.1"});
  });
  EXPECT_THAT(OneRound().detail(),
              testing::ContainsRegex("port\\(s\\) 80.* list the port in pass_local_ports"));
  EditSettings("backend0", "hold_timeout: 2s, pass_local_ports: []",
               "hold_timeout: 1m, pass_local_ports: [80]");
  AwaitVerdict("accepted");
}

TEST_F(CommandRecorderTest, TheAgentsOwnChecksPassDuringAHold) {
  Start();
  BeginRound();
  const auto connections = [&] {
    return std::stoi(MustOn("backend0", {"awk", "/^Tcp: [0-9]/ { print $7 }", "/proc/net/snmp"}));
  };
  const int before = connections();
  Await("three checks to connect", [&] { return connections() >= before + 3; });
  cut_ = {};
  ExpectRoundRecorded();
}

TEST_F(CommandRecorderTest, IsArmedOnlyWhenAskedFor) {
  Start();
  for (const char* choice : {"kernel", "none"}) {
    EXPECT_EQ(Ctl({"snapshot", "--vip", kVip, "--recorders", choice}).exit_code, 0);
  }
  EXPECT_EQ(open(fifo_.c_str(), O_WRONLY | O_NONBLOCK), -1);
  ExpectNothingInPlace();
}

TEST_F(CommandRecorderTest, TheTimeLimitLetsPacketsGo) {
  Start("hold_timeout: 2s");
  BeginRound();
  for (int i = 1; i <= 20; ++i) SendText(source_, std::to_string(i));
  ExpectInOrder(20);
  const v1::Snapshot snapshot = round_.get();
  EXPECT_EQ(VerdictOf(snapshot), "record_failed backend0");
  EXPECT_THAT(snapshot.detail(), HasSubstr("hold_timeout (2 s)"));
}

TEST_F(CommandRecorderTest, TheSizeLimitLetsPacketsGo) {
  Start("hold_timeout: 1m, hold_size: 100KiB");
  BeginRound();
  Hold(50);
  SendText(source_, "51");
  ExpectInOrder(51);
  EXPECT_THAT(round_.get().detail(), HasSubstr("hold_size (100.0 KiB)"));
}

TEST_F(CommandRecorderTest, PacketsFlowAgainIfTheAgentDies) {
  Start();
  BeginRound();
  Hold(3);
  DaemonOf("backend0").Signal(SIGKILL);
  const v1::Snapshot snapshot = round_.get();
  EXPECT_EQ(VerdictOf(snapshot), "record_failed backend0");
  ExpectNothingInPlace();
  EXPECT_EQ(MustOn("router", {"curl", "-sS", "198.18.1.10"}),
            "backend0\n");  // It has left the pool.
}

TEST_F(CommandRecorderTest, PacketsFlowAgainIfTheAgentHangs) {
  Start("hold_timeout: 1s");
  BeginRound();
  Freeze(DaemonOf("backend0"));
  EXPECT_EQ(MustOn("router", {"curl", "-sS", "--max-time", "50", "198.18.1.10"}), "backend0\n");
  DaemonOf("backend0").Signal(SIGCONT);
  EXPECT_EQ(VerdictOf(round_.get()), "record_failed backend0");
}

TEST_F(CommandRecorderTest, ABypassCountsUntilTheCutExits) {
  Start();
  BeginRound();
  SendText(Connected(OpenSocket(lab(), "router", SOCK_DGRAM), {Ip("198.18.1.10"), kSinkPort}), "?");
  Await("it to arrive", [&] { return Queued() == 1; });
  cut_ = {};
  EXPECT_EQ(VerdictOf(round_.get()), "bypass backend0");
}

TEST_F(CommandRecorderTest, CollectRunsWithTrafficFlowingAndDelaysOnlyTheNextSave) {
  ASSERT_EQ(mkfifo(fifo_.c_str(), 0600), 0);
  StartWith(fmt::format("cut: [\"true\"], collect: [cat, {}]", YamlString(fifo_.native())));
  v1::TakeSnapshotRequest impatient = Request();
  impatient.set_collect_timeout_ns(Nanos(100ms).count());
  EXPECT_THAT(OneRound(impatient).detail(), HasSubstr("sent no state of \"c\""));
  EXPECT_EQ(Fetch(5).size(), 1);
  EXPECT_THAT(OneRound(impatient).detail(), HasSubstr("prepar"));

  // The next waits for it.
  round_ = std::async(std::launch::async, [this] { return OneRound(); });
  Await("the round", [&] {
    const UniqueFd collect(open(fifo_.c_str(), O_WRONLY | O_NONBLOCK | O_CLOEXEC));
    return round_.wait_for(0s) == std::future_status::ready;
  });
  ExpectRoundRecorded();
}

TEST_F(CommandRecorderTest, CommandsGetAListAndAnEnvironmentAndNoShell) {
  StartWith(R"yaml(cut: [sh, -c, 'printf "%s\n" "$0" >"$BEAVER_WORK_DIR/note"', '$(id); *'],
                   collect: [sh, -c, 'cat "$BEAVER_WORK_DIR/note"; env | grep -v ^PWD= | cut -d/ -f1 | sort'])yaml");
  const v1::Snapshot snapshot = OneRound();
  EXPECT_EQ(
      Must(ReadFile(Export(snapshot.id()) / "backend0/c")),
      fmt::format(
          "$(id); *\nBEAVER_BACKEND=backend0\nBEAVER_GROUP=web\nBEAVER_RECORDER=c\nBEAVER_SID={}\n"
          "BEAVER_SNAPSHOT=web\nBEAVER_WORK_DIR=\nPATH=\n",
          snapshot.sid()));
}

TEST_F(CommandRecorderTest, OutputFromACollectThatFailsIsNotState) {
  StartWith(
      "cut: [\"true\"], collect: [sh, -c, 'head -c 5000000 /dev/urandom; echo no luck >&2; exit "
      "3']");
  const v1::Snapshot snapshot = OneRound();
  EXPECT_THAT(snapshot.detail(), HasSubstr("the collect command exited with 3: no luck"));
  EXPECT_THAT(Ctl({"export", snapshot.id(), scratch_.path() / "out"}).err,
              HasSubstr("was rejected (record_failed)"));
  Await("the part to go",
        [&] { return std::filesystem::is_empty(FolderOf("controller") / "store/states"); });
}

}  // namespace
}  // namespace beaver::test
