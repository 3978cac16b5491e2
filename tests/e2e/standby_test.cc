// A standby site: its promotion, and its roles.

#include <absl/time/time.h>

#include <nlohmann/json.hpp>

#include "tests/e2e/standby_lab.h"
#include "tools/client/pki.h"
#include "tools/lab/cuts.h"

namespace beaver::test {
namespace {

using StandbyTest = StandbyLabTest;

// It is the same for each kind of service.
class StandbyAppTest : public StandbyLabTest, public testing::WithParamInterface<const char*> {};

TEST_P(StandbyAppTest, ADisasterAfterOneLinkWasCutLeavesAPrefix) {
  StartSites(GetParam(), GetParam() == std::string("redis-cluster") ? 3 : 2);
  StartChain();
  AwaitSteps();
  AwaitCaughtUp();
  Must(lab::AddCut(lab().spec(), {{"backend0"}, {"standby0"}}));
  AwaitSteps(40);
  Await("the status to name the shard",
        [&] { return Site().shards(1).durable() > Site().shards(0).durable() + 10; });
  EXPECT_EQ(Site().held_back_by(), "standby0");
  EXPECT_NE(On("client", {"redis-cli", "-h", lab::kStandbyVip, "-p", "7000", "ping"}).exit_code, 0);
  Must(lab().Disaster());
  const int64_t confirmed = StopChain();
  Must(lab().Restart("standby-controller", SIGKILL));
  Promote();
  EXPECT_THAT(Prefix(), AllOf(testing::Ge(20), testing::Lt(confirmed - 30)));
  EXPECT_THAT(StandbyCtl({"promote", "--group", "web"}).out, HasSubstr("is the primary already"));
}

TEST_P(StandbyAppTest, ASwitchoverLosesNothingAndGoesBothWays) {
  StartSites(GetParam(), GetParam() == std::string("redis-cluster") ? 3 : 2);
  StartChain();
  AwaitSteps();
  EXPECT_THAT(MustOn("standby-controller", {"beaverctl", "switchover", "--group", "web", "--yes"}),
              HasSubstr("Nothing is lost"));
  const int64_t confirmed = StopChain();
  EXPECT_THAT(Prefix(), AnyOf(confirmed, confirmed + 1));
  const std::string counter =
      MustOn("client", {"redis-cli", "-h", lab::kStandbyVip, "-p", "7000", "incr", "b"});

  Await("the roles to be reversed", [&] { return Site(false).stage() == v1::SITE_STAGE_STANDBY; });
  AwaitCaughtUp(false);
  MustOn("client", {"beaverctl", "switchover", "--group", "web", "--yes"});
  EXPECT_EQ(MustOn("client", {"redis-cli", "-h", kVip, "-p", "7000", "get", "b"}), counter);
}

INSTANTIATE_TEST_SUITE_P(
    Apps, StandbyAppTest, testing::Values("redis-shards", "redis-cluster", "shards"),
    [](const auto& info) {
      return std::string(std::array{"Redis", "RedisCluster", "Program"}.at(info.index));
    });

TEST_F(StandbyTest, PromoteGoesBackToATimeAndTheOldPrimaryFencesItselfWithNoController) {
  StartSites();
  StartChain();
  AwaitSteps();
  const int64_t confirmed = StopChain();
  AwaitCaughtUp();
  const std::string before = absl::FormatTime(absl::Now());
  Redis("backend0", {"flushall"});
  AwaitCaughtUp();
  EXPECT_EQ(Redis("standby0", {"dbsize"}), "0");
  EXPECT_THAT(
      StandbyCtl({"promote", "--group", "web", "--yes", "--at", "2020-01-01T00:00:00Z"}).err,
      HasSubstr("keeps no cut"));
  EXPECT_THAT(
      StandbyCtl({"promote", "--group", "web", "--yes", "--at", "2200-01-01T00:00:00Z"}).err,
      HasSubstr("in the future"));
  EXPECT_THAT(StandbyCtl({"promote", "--group", "web", "--yes", "--at", "1798153749"}).err,
              HasSubstr("beyond the watermark"));
  Redis("standby1", {"config", "rewrite"});
  EXPECT_THAT(StandbyCtl({"promote", "--group", "web"}).err, HasSubstr("nothing was changed"));
  EXPECT_THAT(StandbyCtl({"unfence"}).err, HasSubstr("is a standby"));
  Must(lab().Stop("controller", SIGKILL));
  Promote({"--at", before});
  EXPECT_THAT(Must(ReadFile(FolderOf("standby1") / "redis.conf")), Not(HasSubstr("replicaof")));
  EXPECT_EQ(Prefix(), confirmed);

  Await("the old primary's fence", [&] {
    return On("client", {"timeout", "0.3", "redis-cli", "-h", kVip, "-p", "7000", "ping"})
               .exit_code != 0;
  });
  Await("both agents to know",
        [&] { return LogOf("backend1").find("was the primary until") != std::string::npos; });
  Must(lab().Start("controller"));
  Await("its controller to know", [&] { return Site(false).stage() == v1::SITE_STAGE_DEPOSED; });
  EXPECT_THAT(Ctl({"promote", "--group", "web", "--yes"}).err, HasSubstr("promote --force"));
  MustOn("client", {"beaverctl", "standby", "follow", "--group", "web", "--yes"});
  AwaitCaughtUp(false);
  EXPECT_EQ(Redis("backend0", {"get", "b"}), Redis("standby0", {"get", "b"}));
}

TEST_F(StandbyTest, APromotionThatStopsIsFinishedAndOutlastsALostStore) {
  StartSites();
  StartChain();
  AwaitSteps();
  const int64_t confirmed = StopChain();
  AwaitCaughtUp();
  Must(lab().Disaster());
  Must(lab().StopApp("standby1"));
  AwaitShardProblem("Redis");
  EXPECT_THAT(StandbyCtl({"promote", "--group", "web", "--dry-run"}).err,
              HasSubstr("standby1 is not ready"));
  Background("standby-controller", {"beaverctl", "promote", "--group", "web", "--yes"});
  Await("the first shard's promotion",
        [&] { return Redis("standby0", {"role"}).starts_with("master"); });
  Must(lab().Stop("standby-controller", SIGKILL));
  Must(lab().WipeApp("standby0"));
  Must(lab().StartApp("standby1"));
  Must(lab().Start("standby-controller"));
  EXPECT_EQ(Site().stage(), v1::SITE_STAGE_PROMOTING);
  EXPECT_THAT(StandbyCtl({"promote", "--group", "web", "--dry-run"}).out,
              HasSubstr("an earlier command has chosen this cut"));
  Promote();
  EXPECT_EQ(Prefix(), confirmed);

  Redis("standby0", {"set", "later", "1"});
  Must(lab().Stop("standby-controller", SIGKILL));
  std::filesystem::remove_all(FolderOf("standby-controller") / "store");
  Must(lab().Restart("standby0", SIGKILL));
  Must(lab().Start("standby-controller"));
  Await("the role to come back", [&] { return Site().stage() == v1::SITE_STAGE_PRIMARY; });
  EXPECT_EQ(Redis("standby0", {"get", "later"}), "1");
}

TEST_F(StandbyTest, ASwitchoverWithNoLastCutIsCalledOff) {
  StartSites();
  Must(lab().Stop("controller", SIGKILL));
  EXPECT_THAT(StandbyCtl({"switchover", "--group", "web", "--yes", "--timeout", "500ms"}).err,
              AnyOf(HasSubstr("called off"), HasSubstr("no cut has been accepted")));
  Await("the primary to serve", [&] {
    return On("client", {"timeout", "0.3", "redis-cli", "-h", kVip, "-p", "7000", "ping"}).out ==
           "PONG\n";
  });
  Must(lab().Start("controller"));
  AwaitCaughtUp();
  EXPECT_EQ(Site(false).stage(), v1::SITE_STAGE_PRIMARY);

  // So is one whose controller has died.
  Freeze(DaemonOf("slb0"));
  Background("standby-controller", {"beaverctl", "switchover", "--group", "web", "--yes"});
  Await("the primary's fence", [&] { return Site(false).stage() == v1::SITE_STAGE_HANDING_OVER; });
  Must(lab().Restart("standby-controller", SIGKILL));
  Await("its end", [&] { return Site(false).stage() == v1::SITE_STAGE_PRIMARY; });
}

TEST_F(StandbyTest, OnlyThePartnersOwnSiteCertificateOpensAStream) {
  StartSites();
  const Path file = FolderOf("backend0") / "site.pem";
  const Authority stranger(scratch_.path() / "pki");
  Must(stranger.Create());
  Must(stranger.Issue({{Role::kSite, "backend0"}}, file));
  AwaitShardProblem("from one authority", false);
  Must(Authority(lab().spec().Folder() / "site-pki").Issue({{Role::kSite, "backend0"}}, file));
  AwaitCaughtUp();
  EditSite(true, "name: \"backend0\"", "name: \"other\"");
  AwaitShardProblem("is for site \"backend0\", not site \"other\"");
}

TEST_F(StandbyTest, AShardThatOnlyOneSiteListsStallsItByName) {
  StartSites();
  const std::string partner = R"({name: "standby1", address: "198.18.5.11:7425"})";
  EditSite(false, partner, "none");
  AwaitShardProblem("only one of the services files has backend1");
  Await("the doctor to see the stall",
        [&] { return StandbyCtl({"doctor"}).out.find("behind its primary") != std::string::npos; });
  const std::string metrics =
      MustOn("standby-controller", {"curl", "-sS", "127.0.0.1:7430/metrics"});
  const std::string age = "beaver_standby_watermark_age_seconds{group=\"web\"} ";
  EXPECT_GT(std::stod(metrics.substr(metrics.find(age) + age.size())), 2);
  EditSite(true, R"({name: "backend1", address: "198.18.1.11:7425"})", "none");
  AwaitCaughtUp();
}

}  // namespace

}  // namespace beaver::test
