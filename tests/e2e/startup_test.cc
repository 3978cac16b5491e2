// A daemon that cannot start says why, in one line.

#include <absl/strings/str_replace.h>

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

class StartupTest : public LabTest {
 protected:
  void SetUp() override { StartLab(Roomy({.slbs = 1, .backends = 1})); }

  // Starts the host's daemon with one change to its file.
  void ExpectRefusal(const std::string& host, const std::string& from, const std::string& to,
                     const std::string& cause, Command command = {}) {
    const std::string daemon = host.substr(0, host.size() - 1);
    const std::string text = Must(ReadFile(FolderOf(host) / (daemon + ".yaml")));
    Must(WriteFile(FolderOf(host) / "other.yaml", absl::StrReplaceAll(text, {{from, to}})));
    command.insert(command.end(), {"timeout", "30", "beaver-" + daemon, "--config",
                                   FolderOf(host) / "other.yaml"});
    const Output output = On(host, command);
    EXPECT_EQ(output.exit_code, 1) << cause;
    EXPECT_THAT(output.out + output.err,
                AllOf(testing::MatchesRegex("beaver-[a-z]+: [^\n]*\n"), HasSubstr(cause)));
  }

  const Command unprivileged_ = {"setpriv", "--bounding-set=-all", "--inh-caps=-all"};
};

TEST_F(StartupTest, TheSlbSaysWhy) {
  ExpectRefusal("slb0", "", "", "UDP 0.0.0.0:7421: Address already in use");
  Must(lab().Stop("slb0"));
  ExpectRefusal("slb0", "", "", "privileges", unprivileged_);
  ExpectRefusal("slb0", "iface=data0", "iface=nope0", "DPDK found no port");
  ExpectRefusal("slb0", "idle: sleep", "port: 0000:01:00.0",
                "no port \"0000:01:00.0\"; DPDK has: net_af_xdp0");
  ExpectRefusal("slb0", "idle: sleep", "workers: 2", "2 workers need as many queues");
  ExpectRefusal("slb0", "--no-telemetry", "--nonsense", "--nonsense");
  ExpectRefusal("slb0", "/24", "", "other.yaml:3: address must be");
  ExpectRefusal("slb0", "[198.18.0.1,", "[198.18.7.1,", "other.yaml:4: gateway 198.18.7.1 is not");
  ExpectRefusal("slb0", "2001:db8::10/64", "198.18.0.99/24", "address takes one of each family");
  ExpectRefusal("slb0", "idle: sleep", "announce: {table: 254}",
                "the host routes by tables 253 to 255");
}

TEST_F(StartupTest, TheBackendSaysWhy) {
  ExpectRefusal("backend0", "", "", "UDP 0.0.0.0:7422: Address already in use");
  Must(lab().Stop("backend0"));
  ExpectRefusal("backend0", "", "", "needs root", unprivileged_);
  ExpectRefusal("backend0", "eth0", "nope0", "there is no interface \"nope0\"");
  const std::string kernel = "- {kind: kernel, max_rows: 4096}";
  ExpectRefusal("backend0", kernel, "- {kind: command, name: a, cut: sync now, collect: [cat]}",
                "cut must be a list");
  ExpectRefusal("backend0", kernel, "- {kind: command, name: a, cut: [sync now], collect: [cat]}",
                "no shell is involved");
  ExpectRefusal("backend0", kernel, "- {kind: app, name: ../a}", "is not a name");
  ExpectRefusal("backend0", "auto", "fast",
                "other.yaml:4: xdp_mode must be auto or native or generic");
}

TEST_F(StartupTest, TheControllerSaysWhy) {
  ExpectRefusal("controller0", "", "", "UDP 198.18.2.2:7420: Address already in use");
  ExpectRefusal("controller0", "7420", "7000", "controller.sock.lock is locked by another process");
  Must(lab().Stop("controller"));
  ExpectRefusal("controller0", "store: store", "timestamps: hardware",
                "eth0 has no hardware timestamps");
  ExpectRefusal("controller0", "store: store", "store: store\nmetrics: 198.18.9.9:1",
                "cannot listen on TCP 198.18.9.9:1");
  ExpectRefusal("controller0", "7420", "80", "Permission denied", unprivileged_);
  std::filesystem::remove_all(FolderOf("controller") / "store");  // Or it would run by that.
  ExpectRefusal("controller0", "services.yaml", "gone.yaml", "gone.yaml: No such file");
  ExpectRefusal("controller0", "services.yaml", "controller.yaml",
                "controller.yaml:1: unknown key \"listen\"");
  ExpectRefusal("controller0", "store: store", "etcd: {endpoints: [\"198.18.2.9:2379\"]}",
                "etcd needs TLS");
  ExpectRefusal("controller0", "store: store", "etcd: {endpoints: [\"https://a:1\"]}",
                "with no scheme");
  ExpectRefusal("controller0", "listen: 198.18.2.2:7420", "etcd: {endpoints: [\"a:1\"]}",
                "set advertise");
}

TEST_F(StartupTest, EveryDaemonNeedsItsOwnCertificate) {
  for (const char* host : {"controller0", "slb0", "backend0"}) {
    ExpectRefusal(host, "tls: tls.pem", "", "or pass --insecure");
    ExpectRefusal(host, "tls.pem", "gone.pem", "gone.pem: No such file");
    ExpectRefusal(host, "tls.pem", "../pki/ca.crt", "must hold a key");
    ExpectRefusal(host, "tls.pem", "../admin.pem", "is for admin \"lab\", but this is");
    ExpectRefusal(host, std::string("name: ") + host, "name: other", "\"other\"");
  }
}

TEST_F(StartupTest, ABackendWithTheWrongAddressStaysOutAndSaysSo) {
  const Path file = scratch_.Write(
      "s.yaml", absl::StrReplaceAll(Ctl({"config"}).out, {{"198.18.1.10", "198.18.1.99"}}));
  ASSERT_EQ(Ctl({"apply", "-f", file}).exit_code, 0);
  Await("the problem to show", [&] { return !Member("backend0").problem().empty(); });
  EXPECT_EQ(Member("backend0").problem(),
            "its configured address, 198.18.1.99, is not on this host");
  EXPECT_EQ(VerdictOf(OneRound()), "backend_missing backend0");
  MustOn("backend0", {"ip", "address", "add", "198.18.1.99/24", "dev", "eth0"});
  AwaitVerdict("accepted");
}

}  // namespace
}  // namespace beaver::test
