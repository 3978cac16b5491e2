// The recipes' restores, with real servers. tests/chaos tries them under load and amid faults.

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

class RecipesTest : public LabTest {
 protected:
  std::string Redis(int shard, const std::string& commands) const {
    return On("client", {"redis-cli", "-c", "-h", kVip, "-p", std::to_string(7000 + shard)},
              commands + "\n")
        .out;
  }

  std::string Sql(int shard, const std::string& statement) const {
    return MustOn("client", {"psql", "-XqAt", "-h", kVip, "-p", std::to_string(5432 + shard), "-U",
                             "postgres", "-c", statement});
  }

  void Backup() const {
    MustOn("client", {"beaverctl", "snapshot", "--group", "web", "--name", "backup", "--timeout",
                      "1m", "--tries", "100"});
  }
  void Restore() const {
    MustOn("client", {"beaverctl", "restore", "backup", "--yes", "--no-snapshot"});
  }

  void RestartApps(const char* verb = "start") const {
    for (const char* step : {"stop", verb})
      MustOn("client", {"beaver-lab", "app", "--name", lab().spec().name, step});
  }

  void AddToRedisFile(const std::string& host, const std::string& lines) const {
    const Path file = FolderOf(host) / "redis.conf";
    Must(WriteFile(file, Must(ReadFile(file)) + lines));
  }

  void AwaitAnswer(int shard, const std::string& command, const std::string& part) const {
    Await(part, [&] { return Redis(shard, command).find(part) != std::string::npos; });
  }
};

TEST_F(RecipesTest, ShardsAndAReplicaComeBackWithOrWithoutAnAof) {
  StartLab(Roomy({.slbs = 1, .app = "redis-shards"}));
  AddToRedisFile("backend0", "appendonly yes\nappenddirname log\nappendfilename a.aof\n");
  AddToRedisFile("backend2", "replicaof 198.18.1.11 7001\n");
  RestartApps();
  AwaitAnswer(2, "info replication", "master_link_status:up");
  for (const int shard : {0, 1}) AwaitAnswer(shard, fmt::format("set key old{}", shard), "OK");
  Backup();
  for (const int shard : {0, 1}) Redis(shard, "set key new\nset extra 1");
  Redis(1, "config set appendonly yes");
  EXPECT_THAT(
      Ctl({"restore", "backup", "--dry-run", "--map", "backend1=backend2,backend2=backend1"}).err,
      HasSubstr("and the state is a"));

  Restore();
  EXPECT_EQ(Redis(0, "mget key extra") + Redis(1, "mget key extra") + Redis(2, "get key"),
            "old0\n\nold1\n\nold1\n");
  EXPECT_THAT(Redis(1, "info persistence"), HasSubstr("aof_enabled:1"));
  EXPECT_FALSE(std::filesystem::exists(FolderOf("backend2") / "appendonlydir"));
  Redis(0, "set extra after");
  RestartApps();
  AwaitAnswer(0, "mget key extra", "old0\nafter\n");
  AwaitAnswer(1, "get key", "old1");

  RestartApps("stop");
  Restore();
  EXPECT_EQ(Redis(0, "mget key extra"), "old0\n\n");
}

TEST_F(RecipesTest, ARedisThatWouldNotHoldTheStateIsNotCalledRestored) {
  StartLab(Roomy({.slbs = 1, .backends = 1, .app = "redis-shards"}));
  Redis(0, "setrange key 5000000 x");
  Backup();
  const auto error = [&] { return Ctl({"restore", "backup", "--yes", "--no-snapshot"}).err; };
  Redis(0, "del key\nconfig set maxmemory 3mb maxmemory-policy allkeys-lru");
  EXPECT_THAT(error(), HasSubstr("would evict keys"));
  Redis(0, "config set maxmemory 0");
  EditSettings("backend0", "--port",
               fmt::format("--file, {}/other.rdb, --port", scratch_.path().native()));
  EXPECT_THAT(error(), HasSubstr("--file names other.rdb, but Redis loads dump.rdb"));
  EditSettings("backend0", "other.rdb", "dump.rdb");
  EXPECT_THAT(error(), HasSubstr("--file is not in Redis's folder"));
  AddToRedisFile("backend0", "rename-command CONFIG \"\"\n");
  RestartApps();
  EXPECT_THAT(error(), AllOf(HasSubstr("Redis has not loaded"), HasSubstr("stays fenced")));
}

TEST_F(RecipesTest, ASecondTryTurnsTheAofOnAgain) {
  StartLab(Roomy({.slbs = 1, .backends = 1, .app = "redis-shards"}));
  Backup();
  Redis(0, "config set appendonly yes");
  EditSettings("backend0", "start backend0", "start backend0 && false");
  ASSERT_THAT(Ctl({"restore", "backup", "--yes", "--no-snapshot"}).err,
              HasSubstr("cannot start Redis"));
  EditSettings("backend0", " && false", "");
  Restore();
  EXPECT_THAT(Redis(0, "info persistence"), HasSubstr("aof_enabled:1"));
}

TEST_F(RecipesTest, RolesThatWereSetAtRunTimeStay) {
  StartLab(Roomy({.slbs = 1, .backends = 2, .app = "redis-shards"}));
  AddToRedisFile("backend1", "replicaof 198.18.1.10 7000\n");
  Redis(0, "replicaof 198.18.1.11 7001");
  Redis(1, "config set repl-diskless-sync-delay 0\nset key old");
  AwaitAnswer(0, "get key", "old");
  Backup();
  Redis(1, "set key new");
  Restore();
  EXPECT_THAT(Redis(1, "role"), testing::StartsWith("master"));
  EXPECT_THAT(Redis(0, "role"), testing::StartsWith("slave"));
  EXPECT_EQ(Redis(0, "get key") + Redis(1, "get key"), "old\nold\n");
}

TEST_F(RecipesTest, TheRedisRecipeWorksWithOnlyTlsAndTheDocumentedAcl) {
  StartLab(Roomy({.slbs = 1, .backends = 1, .app = "redis-shards"}));
  const Path pem = scratch_.path() / "redis.pem";
  MustOn("client", {"beaverctl", "pki", "init", "--dir", scratch_.path() / "pki"});
  MustOn("client", {"beaverctl", "pki", "issue", "etcd", "redis", "--host", "127.0.0.1", "--dir",
                    scratch_.path() / "pki", "--out", pem});
  const Path authority = scratch_.path() / "pki/ca.crt";
  AddToRedisFile(
      "backend0",
      fmt::format("tls-port 7100\ntls-cert-file {0}\ntls-key-file {0}\ntls-ca-cert-file {1}\n"
                  "user backup on >secret +bgsave +info +config|get\n",
                  pem.native(), authority.native()));
  RestartApps();
  EditSettings("backend0", "\"7000\"",
               fmt::format("\"7100\", --patience, 10s, --user, backup, --password-file, {}",
                           scratch_.Write("password", "secret\n").native()));
  EXPECT_THAT(OneRound().detail(), HasSubstr("pass --tls"));
  EditSettings("backend0", "--user", fmt::format("--tls, --cert, {}, --user", pem.native()));
  EXPECT_THAT(OneRound().detail(), HasSubstr("certificate verify failed"));
  EditSettings("backend0", "--user", fmt::format("--cacert, {}, --user", authority.native()));
  Redis(0, "set key old");
  Backup();
  Redis(0, "set key new");
  Restore();
  EXPECT_EQ(Redis(0, "get key"), "old\n");
}

TEST_F(RecipesTest, PrepareWaitsOutASaveThatIsRunning) {
  StartLab(Roomy({.slbs = 1, .backends = 1, .app = "redis-shards"}));
  EditSettings("backend0", "--port", "--patience, 10s, --port");
  Redis(
      0,
      "set key x\nconfig set rdb-key-save-delay 1000000\nbgsave\nconfig set rdb-key-save-delay 0");
  EXPECT_EQ(VerdictOf(Decided()), "accepted");
  EXPECT_THAT(Redis(0, "info persistence"), HasSubstr("rdb_saves:2"));
}

TEST_F(RecipesTest, AWipedClusterComesBackWithItsRolesAndAnOpenReshard) {
  StartLab(Roomy({.slbs = 1, .backends = 6, .app = "redis-cluster"}));
  Redis(3, "cluster failover");
  AwaitAnswer(0, "role", "connected");
  const auto id = [](int node) { return fmt::format("{:040x}", node + 1); };
  Redis(3, "set {b}stays 1\nset {b}moves 2");  // In slot 3300.
  Redis(1, "cluster setslot 3300 importing " + id(3));
  ASSERT_EQ(
      Redis(3, fmt::format("cluster setslot 3300 migrating {}\nmigrate {} 7001 {{b}}moves 0 10000",
                           id(1), kVip)),
      "OK\nOK\n");
  Backup();
  RestartApps("wipe");
  ASSERT_THAT(Redis(0, "cluster info"), HasSubstr("cluster_state:fail"));
  EXPECT_THAT(
      Ctl({"restore", "backup", "--dry-run", "--map", "backend1=backend2,backend2=backend1"}).err,
      HasSubstr("see --new-address"));

  Restore();
  for (int node = 0; node < 6; ++node)
    EXPECT_THAT(Redis(node, "cluster info"), HasSubstr("cluster_state:ok"));
  EXPECT_THAT(Redis(0, "role"), testing::StartsWith("slave"));
  EXPECT_THAT(Redis(2, "get {b}stays"), testing::EndsWith("7003\n1\n"));
  EXPECT_THAT(Redis(2, "get {b}moves"), testing::EndsWith("7001\n2\n"));
}

TEST_F(RecipesTest, PostgresqlComesBackToTheCutAndKeepsNoSlot) {
  StartLab(Roomy({.slbs = 1, .backends = 1, .app = "postgres"}));
  Sql(0, "create table t as select 1 as n");
  Sql(0, "alter system set recovery_target = 'immediate'");
  for (const char* expected : {"1\n", "1\n3\n"}) {  // The second time, in a later timeline.
    Backup();
    Sql(0, "insert into t values (2)");
    Await("the slot to go",
          [&] { return Sql(0, "select slot_name from pg_replication_slots").empty(); });
    if (expected[2] != '\0') RestartApps("wipe");
    Restore();
    EXPECT_EQ(Sql(0, "select n from t order by n"), expected);
    Sql(0, "insert into t values (3)");
    MustOn("client", {"beaverctl", "delete", "backup"});
  }
  EXPECT_THAT(Must(ReadFile(FolderOf("backend0") / "postgres/data/postgresql.auto.conf")),
              Not(HasSubstr("recovery_target")));
}

TEST_F(RecipesTest, PostgresqlFitsSmallerSettingsAndSparesAnotherFolder) {
  StartLab(Roomy({.slbs = 1, .backends = 1, .app = "postgres"}));
  Backup();
  const Path settings = FolderOf("backend0") / "postgres/data/postgresql.conf";
  Must(WriteFile(settings, Must(ReadFile(settings)) + "max_locks_per_transaction = 10\n"));
  Restore();
  EXPECT_EQ(Sql(0, "show max_locks_per_transaction"), "10\n");
  EditSettings("backend0", "postgres/data", "postgres");
  EXPECT_THAT(Ctl({"restore", "backup", "--dry-run"}).err, HasSubstr("does not run from"));
}

}  // namespace
}  // namespace beaver::test
