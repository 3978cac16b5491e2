#include <absl/strings/str_replace.h>

#include <nlohmann/json.hpp>

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

using testing::ContainsRegex;

class CliTest : public LabTest {
 protected:
  Path EditedConfig(const std::string& from, const std::string& to) {
    return scratch_.Write("new.yaml", absl::StrReplaceAll(Ctl({"config"}).out, {{from, to}}));
  }
};

TEST_F(CliTest, TakesListsAndShowsSnapshots) {
  StartLab();
  EXPECT_EQ(Ctl({"list"}).out, "No snapshots.\n");
  Fetch();
  const nlohmann::json taken =
      CtlJson({"snapshot", "--vip", kVip, "--tries", "100", "--timeout", "1m"});
  EXPECT_EQ(taken["verdict"], "accepted");
  EXPECT_EQ(taken["reason"], nullptr);
  EXPECT_EQ(taken["tau_min_ns"], 10'000'000);
  EXPECT_LT(taken["window_ns"].get<int64_t>(), 10'000'000);
  EXPECT_THAT(taken["timestamps"].get<std::string>(), AnyOf("software", "clock"));
  EXPECT_EQ(taken["switch_mode"], "scheduled");
  EXPECT_EQ(taken["slbs"].size(), 2);
  EXPECT_EQ(taken["backends"][2]["recorders"][0]["traffic"]["rows"][0]["protocol"], "tcp");

  const std::string id = taken["id"];
  EXPECT_EQ(CtlJson({"show", id}), taken);
  EXPECT_EQ(CtlJson({"list"})["snapshots"][0]["id"], id);
  EXPECT_THAT(Ctl({"list"}).out, ContainsRegex(id + " .* accepted"));
  EXPECT_THAT(Ctl({"show", id, "--full"}).out,
              AllOf(HasSubstr(id + " accepted"),
                    ContainsRegex("backend2 +203.0.113.10:80/tcp +198.19.0.2 +[1-9]")));
  EXPECT_THAT(Ctl({"status"}).out,
              AllOf(ContainsRegex("slb1 +up"), ContainsRegex("backend2 +up +web")));
  EXPECT_EQ(CtlJson({"status"})["groups"][0]["ready"], true);
  EXPECT_THAT(MustOn("router", {"beaverctl", "--controller", "198.18.2.2:7420", "--tls",
                                lab().spec().Folder() / "admin.pem", "list"}),
              HasSubstr(id));
}

TEST_F(CliTest, ExplainsARejectionAndCountsItsTries) {
  StartLab({.slow_slb_delay = 100ms});
  const Output output = Ctl(
      {"snapshot", "--group", "web", "--switch", "immediate", "--tries", "3", "--timeout", "1m"});
  EXPECT_EQ(output.exit_code, 3);
  EXPECT_THAT(
      output.out,
      ContainsRegex("rejected \\(window_exceeded\\): slb1 .* [0-9]+ ms.*tau_min \\(1 ms\\)"));
  EXPECT_THAT(output.err, testing::MatchesRegex("([^\n]*trying again\n){2}"));
  EXPECT_EQ(CtlJson({"list"})["snapshots"].size(), 0);
  EXPECT_EQ(CtlJson({"list", "--all"})["snapshots"].size(), 3);
  EXPECT_EQ(CtlJson({"snapshot", "--vip", kVip, "--tries", "1"})["reason"], "window_exceeded");
}

TEST_F(CliTest, FailsWithOneClearLineAndTheRightCode) {
  StartLab(Roomy({.slbs = 1, .backends = 1}));
  const std::vector<std::tuple<Command, int, std::string>> cases = {
      {{}, 2, "subcommand"},
      {{"snapshto"}, 2, "unknown argument \"snapshto\""},
      {{"snapshot"}, 2, "--vip"},
      {{"snapshot", "--vip", kVip, "--group", "web"}, 2, "--vip"},
      {{"snapshot", "--vip", "nonsense"}, 2, "not an IP address"},
      {{"snapshot", "--vip", kVip, "--timeout", "5"}, 2, "not a duration"},
      {{"snapshot", "--vip", kVip, "--tries", "0"}, 2, "--tries"},
      {{"watch", "--vip", kVip}, 2, "--rate"},
      {{"watch", "--vip", kVip, "--rate", "0"}, 2, "neither \"max\" nor a number"},
      {{"watch", "--vip", kVip, "--rate", "1", "--count", "1", "--for", "1s"}, 2, "excludes"},
      {{"calibrate", "--vip", "203.0.113.99"}, 1, "no group has the VIP"},
      {{"status", "-o", "xml"}, 2, "xml"},
      {{"snapshot", "--vip", kVip, "--name", "../x"}, 2, "is not a name"},
      {{"snapshot", "--vip", kVip, "--name", "7"}, 2, "look like a snapshot's number"},
      {{"snapshot", "--vip", kVip, "--recorders", "kernel,redis"},
       1,
       "no backend has a recorder \"redis\""},
      {{"export", "../..", "/run/out"}, 1, "not a snapshot id"},
      {{"delete", "nightly"}, 1, "there is no snapshot \"nightly\""},
      {{"snapshot", "--vip", "203.0.113.99"}, 1, "no group has the VIP 203.0.113.99"},
      {{"snapshot", "--group", "db"}, 1, "no group is named \"db\""},
      {{"show", "web/999"}, 1, "there is no snapshot \"web/999\""},
      {{"show", "\xff"}, 1, "not a snapshot id"},
      {{"apply", "-f", "/nonexistent"}, 1, "/nonexistent: No such file"},
      {{"status", "--controller", "unix:/nonexistent"}, 1, "unix:/nonexistent: No such file"},
      {{"status", "--controller", "198.18.2.2:7420"}, 1, "--insecure"}};
  for (const auto& [arguments, code, cause] : cases) {
    const Output output = Ctl(arguments);
    EXPECT_EQ(output.exit_code, code) << cause;
    EXPECT_THAT(output.err, AllOf(testing::MatchesRegex("beaverctl: [^\n]*\n"), HasSubstr(cause)));
  }
}

TEST_F(CliTest, RefusesAWrongConfigurationWhole) {
  StartLab();
  const std::string running = Ctl({"config"}).out;
  const Output refused = Ctl({"apply", "-f", EditedConfig("198.18.1.12", "198.18.1.10")});
  EXPECT_EQ(refused.exit_code, 1);
  EXPECT_THAT(refused.err, HasSubstr("new.yaml:15: backend \"backend2\" has address 198.18.1.10"));
  EXPECT_EQ(Ctl({"apply", "--dry-run", "-f", EditedConfig("10ms", "9ms")}).out,
            "change group web: tau_min 10ms -> tau_min 9ms\nDry run: nothing was changed.\n");
  EXPECT_EQ(On("client", {"beaverctl", "apply", "-f", "-"}, running).out, "No changes.\n");

  Must(WriteFile(FolderOf("controller") / "services.yaml", "groups: 5"));
  DaemonOf("controller").Signal(SIGHUP);
  Await("the reload to fail", [&] {
    return Must(ReadFile(FolderOf("controller") / "controller.log"))
               .find("services.yaml:1: groups must be a list") != std::string::npos;
  });
  EXPECT_EQ(Ctl({"config"}).out, running);
  EXPECT_EQ(Fetch().size(), 3);
}

TEST_F(CliTest, TheLaterOfApplyAndTheFileWins) {
  StartLab();
  const auto tau_min = [&] { return CtlJson({"config"})["groups"][0]["tau_min_ns"]; };
  ASSERT_EQ(Ctl({"apply", "-f", EditedConfig("10ms", "9ms")}).exit_code, 0);
  Must(lab().Stop("controller", SIGKILL));
  Must(lab().Start("controller"));
  EXPECT_EQ(tau_min(), 9'000'000);
  Must(WriteFile(FolderOf("controller") / "services.yaml",
                 Must(ReadFile(EditedConfig("9ms", "8ms")))));
  DaemonOf("controller").Signal(SIGHUP);
  Await("the reload", [&] { return tau_min() == 8'000'000; });
}

TEST_F(CliTest, GroupsAreIndependent) {
  StartLab();
  Reconfigure([](v1::Services& services) {
    v1::Group& db = *services.add_groups() = services.groups(0);
    db.set_name("db");
    db.mutable_services()->DeleteSubrange(2, 2);  // Those of the IPv6 VIP.
    for (v1::Service& service : *db.mutable_services()) service.set_vip("203.0.113.20");
    db.mutable_backends()->DeleteSubrange(0, 2);
    services.mutable_groups(0)->mutable_backends()->RemoveLast();
  });
  EXPECT_THAT(Fetch(), ElementsAre("backend0", "backend1"));
  EXPECT_EQ(MustOn("client", {"curl", "-sS", "203.0.113.20"}), "backend2\n");
  v1::TakeSnapshotRequest db = Request();
  db.set_group("db");
  EXPECT_EQ(AwaitVerdict("accepted", db).backends(0).name(), "backend2");

  Must(lab().Stop("backend2"));
  AwaitVerdict("backend_missing backend2", db);
  EXPECT_EQ(VerdictOf(Decided()), "accepted");
}

}  // namespace
}  // namespace beaver::test
