#include "proto/wire/datagram.h"
#include "tests/e2e/loaded_lab.h"
#include "tests/support/packets.h"
#include "tools/client/pki.h"
#include "tools/lab/certificates.h"

namespace beaver::test {
namespace {

class SecurityTest : public LoadedLabTest {
 protected:
  Output OverTcp(const Path& credentials) const {
    return On("router",
              {"beaverctl", "--controller", "198.18.2.2:7420", "--tls", credentials, "status"});
  }

  // The payload of the first control datagram that the host receives in a round.
  std::string Overhear(const std::string& host, const std::string& filter) {
    const Path file = scratch_.path() / (host + ".pcap");
    const lab::Process tcpdump = Background(host, {"tcpdump", "-Z", "root", "-i", "eth0",
                                                   "--immediate-mode", "-c1", "-w", file, filter});
    Await("a datagram", [&] {
      OneRound();
      return !tcpdump.Alive();
    });
    const Bytes frame = FromPcap(Must(ReadFile(file))).at(0);
    return {frame.begin() + 42, frame.end()};
  }
};

TEST_F(SecurityTest, ReplayedAndAlteredDatagramsAreDropped) {
  StartLab(Roomy({.slbs = 1, .backends = 1}));
  for (const auto& [host, to] :
       {std::pair<std::string, Endpoint>("controller", {Ip("198.18.2.2"), 7420}),
        {"slb0", {Ip("198.18.2.10"), 7421}},
        {"backend0", {Ip("198.18.1.10"), 7422}}}) {
    const std::string overheard = Overhear(host, fmt::format("udp dst port {}", to.port));
    const UniqueFd socket = Connected(OpenSocket(lab(), "router", SOCK_DGRAM), to);
    std::string altered = overheard;
    ++altered[43];  // The last id.
    for (const std::string& text : {overheard, altered, overheard.substr(0, overheard.size() - 24)})
      SendText(socket, text);
    const std::string& name = host;
    Await(host + " to drop them", [&] {
      return Counter(name, "datagram_replayed") == 1 && Counter(name, "datagram_bad_mac") == 2;
    });
  }
  EXPECT_EQ(VerdictOf(Decided()), "accepted");
}

TEST_F(SecurityTest, TheAuthorityIsReplacedWithNoRestartAndNoFailedRequest) {
  StartLab();
  StartLoad();
  const Path admin_file = lab().spec().Folder() / "admin.pem";
  const std::vector<std::string> members = {"slb0", "slb1", "backend0", "backend1", "backend2"};
  const uint64_t incarnation = Member("backend0").incarnation();
  const Path stolen = scratch_.path() / "stolen.pem";
  for (int step = 1; step <= 3; ++step) {
    Must(Authority(lab().spec().Folder() / "pki").Rotate());
    Must(lab::IssueCertificates(lab().spec()));
    if (step == 1) Must(WriteFile(stolen, Must(ReadFile(admin_file))));
    if (step == 2) {
      EXPECT_EQ(OverTcp(stolen).err, "");
    }
  }
  Await("the old authority to be refused", [&] { return OverTcp(stolen).exit_code == 1; });
  // The members' streams still had their first certificates, so each must connect anew.
  for (const std::string& member : members) {
    Await(member + " to join again", [&] {
      const std::string log =
          Must(ReadFile(FolderOf(member) / (member.substr(0, member.size() - 1) + ".log")));
      return log.find("joined", log.find("not from a trusted authority")) != std::string::npos;
    });
  }
  AwaitVerdict("accepted");
  EXPECT_EQ(OverTcp(admin_file).err, "");
  EXPECT_EQ(Member("backend0").incarnation(), incarnation);
  ExpectNoRequestFailed();
}

TEST_F(SecurityTest, AReloadTakesANewCertificateAndSurvivesABadFile) {
  StartLab(Roomy({.slbs = 1, .backends = 1}));
  Must(lab::IssueCertificates(lab().spec()));
  for (const std::string daemon : {"slb", "backend"}) {
    const Path folder = FolderOf(daemon + "0");
    const auto reload_until = [&](const std::string& first, const std::string& then) {
      DaemonOf(daemon + "0").Signal(SIGHUP);
      Await(then, [&] {
        const std::string log = Must(ReadFile(folder / (daemon + ".log")));
        return log.find(then, log.find(first)) != std::string::npos;
      });
    };
    reload_until("reloaded", "joined");
    Must(WriteFile(folder / (daemon + ".yaml"), "nonsense: 1"));
    reload_until("keeping the running settings", "unknown key");
  }
  AwaitVerdict("accepted");
}

TEST_F(SecurityTest, OnlyTheOwnerCanReadSnapshots) {
  StartLab(Roomy({.slbs = 1, .backends = 1, .app = "redis"}));
  const Path exported = Export(AwaitVerdict("accepted").id());
  EXPECT_THAT(MustOn("controller", {"find", FolderOf("controller") / "store", "-name", "*.zst"}),
              Not(IsEmpty()));
  EXPECT_EQ(
      MustOn("controller", {"find", FolderOf("controller") / "store", exported, "-perm", "/077"}),
      "");
}

TEST_F(SecurityTest, AFleetStillRunsWithNoTlsAndIsToldSo) {
  StartLab(Roomy({.controllers = 2, .slbs = 1, .backends = 1, .insecure = true}));
  AwaitVerdict("accepted");
  EXPECT_THAT(
      MustOn("router", {"beaverctl", "--controller", "198.18.2.2:7420", "--insecure", "doctor"}),
      HasSubstr("no encryption"));
}

}  // namespace
}  // namespace beaver::test
