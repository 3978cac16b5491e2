#include "proto/wire/datagram.h"
#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/sockets.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

class BypassTest : public LabTest {
 protected:
  void SetUp() override { StartLab(); }
};

TEST_F(BypassTest, DirectTrafficIsServedAndRejectsSnapshotsUntilIgnored) {
  EXPECT_EQ(MustOn("controller", {"curl", "-sS", "198.18.1.11"}), "backend1\n");
  const lab::Process direct =
      Background("controller", {"wrk", "-t1", "-c2", "-d200s", "http://198.18.1.11/"});
  EXPECT_THAT(AwaitVerdict("bypass backend1").detail(),
              HasSubstr("an unstamped packet from 198.18.2.2"));

  Reconfigure([](v1::Services& services) {
    v1::IgnoreRule& rule = *services.mutable_groups(0)->add_ignore();
    rule.set_port(80);
    rule.set_from("198.18.2.0/24");
  });
  AwaitVerdict("accepted");
  for (int i = 0; i < 20; ++i) EXPECT_EQ(VerdictOf(Decided()), "accepted");
  EXPECT_TRUE(direct.Alive());
}

TEST_F(BypassTest, AnUnwatchedInterfaceIsABypassWhileItIsUp) {
  MustOn("backend2", {"ip", "link", "add", "extra0", "type", "veth", "peer", "name", "extra1"});
  EXPECT_EQ(VerdictOf(Decided()), "accepted");
  MustOn("backend2", {"ip", "link", "set", "extra0", "up"});
  const v1::Snapshot rejected = Decided();
  EXPECT_EQ(VerdictOf(rejected), "bypass backend2");
  EXPECT_THAT(rejected.detail(), HasSubstr("neither watched nor ignored"));
  Await("status to name it",
        [&] { return Member("backend2").problem().find("extra0") != std::string::npos; });

  Must(lab().Stop("backend2"));
  const Path file = FolderOf("backend2") / "backend.yaml";
  Must(WriteFile(file, Must(ReadFile(file)) + "ignore_interfaces: [\"extra*\"]\n"));
  Must(lab().Start("backend2"));
  AwaitVerdict("accepted");
}

TEST_F(BypassTest, ARemovedXdpProgramIsPutBack) {
  MustOn("backend0", {"ip", "link", "set", "eth0", "xdp", "off"});
  Await("the program to return", [&] {
    return MustOn("backend0", {"ip", "link", "show", "eth0"}).find("prog/xdp") != std::string::npos;
  });
  AwaitVerdict("accepted");
  EXPECT_EQ(Fetch().size(), 3);
}

TEST_F(BypassTest, ABackendLeftOutOfAPartialSnapshotMayNotCallTheVip) {
  DaemonOf("backend1").Signal(SIGKILL);  // Its programs and routes stay.
  AwaitVerdict("accepted", Request(true));
  Background("backend1", {"wrk", "-t1", "-c8", "-d200s", "http://203.0.113.10/"});
  EXPECT_THAT(AwaitVerdict("bypass", Request(true)).detail(), HasSubstr("a packet stamped 0"));
}

TEST_F(BypassTest, MalformedDatagramsAreCountedByEveryDaemon) {
  const std::vector<std::pair<std::string, Endpoint>> daemons = {
      {"controller", {Ip("198.18.2.2"), 7420}},
      {"slb0", {Ip("198.18.2.10"), 7421}},
      {"backend0", {Ip("198.18.1.10"), 7422}}};
  const uint64_t generation = AwaitVerdict("accepted").generation();
  for (const auto& daemon : daemons) {
    const std::string& host = daemon.first;
    const UniqueFd socket = Connected(OpenSocket(lab(), "router", SOCK_DGRAM), daemon.second);
    SendText(socket, "short");
    SendText(socket, std::string(100, 'x'));
    // Right in all but the incarnation, as one meant for an earlier run of the daemon would be.
    Datagram stale{GroupId(1),
                   Generation(generation),
                   Incarnation(1),
                   {SnapshotId(5000), SnapshotId(5000)},
                   Fin{}};
    if (host == "slb0") stale.body = Init{};
    if (host == "backend0") stale.body = Mark{};
    const Bytes bytes = Encode(stale);
    SendText(socket, std::string(bytes.begin(), bytes.end()));
    for (const char* reason :
         {"datagram_truncated", "datagram_bad_magic", "datagram_wrong_incarnation"}) {
      Await(host + " to count " + reason, [&] { return Counter(host, reason) == 1; });
    }
  }
  EXPECT_EQ(VerdictOf(Decided()), "accepted");
}

}  // namespace
}  // namespace beaver::test
