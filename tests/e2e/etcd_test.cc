// The election and the shared store, against a real etcd on loopback.

#include "controller/cluster/shared_store.h"
#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

// Nothing listens at the first endpoint.
EtcdClient LoopbackEtcd() { return {{{{"127.0.0.1", 1}, {"127.0.0.1", 2379}}}, nullptr}; }

void Etcdctl(const std::string& arguments) {
  Await("etcdctl " + arguments, [&] {
    return lab::RunChecked({"sh", "-c", "etcdctl " + arguments}).ok();
  });
}

struct Candidate {
  Candidate(const Path& folder, const std::string& name)
      : local(Must(controller::Store::Open(folder / name))),
        election(etcd, name, name + ":1"),
        shared(etcd, election, *local, exchange) {}

  EtcdClient::Fence AwaitTerm() {
    std::optional<EtcdClient::Fence> term;
    Await("a term", [&] { return (term = election.Term()).has_value(); });
    return term.value();
  }

  std::unique_ptr<controller::Store> local;
  EtcdClient etcd = LoopbackEtcd();
  controller::Election election;
  controller::Peers peers{&election, nullptr};
  controller::StateExchange exchange{*local, peers};
  controller::SharedStore shared;
};

class EtcdTest : public testing::Test {
 protected:
  EtcdTest() {
    Must(lab::Process::Start(
        {"etcd", "--data-dir", folder_.path() / "etcd", "--quota-backend-bytes", "2000000"},
        folder_.path() / "log"));
  }

  TempFolder folder_;
};

TEST_F(EtcdTest, ADeposedLeaderCannotWrite) {
  Candidate a(folder_.path(), "a");
  const EtcdClient::Fence first = a.AwaitTerm();
  Must(a.shared.Begin(first));
  const GroupId group = Must(a.shared.OpenGroup("web")).id;
  Must(a.shared.Reserve(group, SnapshotId(500)));
  Candidate b(folder_.path(), "b");
  Await("both to stand", [&] { return b.election.Controllers().size() == 2; });
  EXPECT_FALSE(b.election.Term());

  a.election.Resign();
  const EtcdClient::Fence second = b.AwaitTerm();
  EXPECT_GT(second.created, first.created);
  EXPECT_THAT(ErrorOf(a.shared.Reserve(group, SnapshotId(900))), HasSubstr("no longer leads"));
  EXPECT_THAT(ErrorOf(a.shared.SaveConfig({})), HasSubstr("no longer leads"));
  Must(b.shared.Begin(second));
  EXPECT_EQ(Must(b.shared.OpenGroup("web")).reserved, SnapshotId(500));
  EXPECT_FALSE(Must(b.shared.LoadConfig()));
  EXPECT_NE(Must(b.shared.OpenGroup("other")).id, group);
}

TEST_F(EtcdTest, TakesOverASingleControllersStoreAndKeepsItUpToDate) {
  Candidate a(folder_.path(), "a");
  Must(a.local->ids.OpenGroup("gone"));
  const GroupId group = Must(a.local->ids.OpenGroup("web")).id;
  Must(a.local->ids.Reserve(group, SnapshotId(700)));
  Must(a.local->config.SaveConfig({{}, "text"}));
  Must(a.shared.Begin(a.AwaitTerm()));
  EXPECT_EQ(Must(a.shared.OpenGroup("web")).reserved, SnapshotId(700));
  Must(a.shared.Reserve(group, SnapshotId(800)));
  EXPECT_EQ(Must(a.local->ids.OpenGroup("web")).reserved, SnapshotId(800));

  // Released controllers have written these keys.
  std::map<std::string, std::string> keys;
  for (const EtcdClient::Entry& entry : Must(a.etcd.List("state/"))) keys[entry.key] = entry.value;
  EXPECT_EQ(keys["state/version"], "1");
  EXPECT_EQ(keys["state/groups/web"], "2 800");
  EXPECT_EQ(Must(Decompress(keys["state/file"])), "text");
}

TEST_F(EtcdTest, RefusesALaterOrDamagedFormat) {
  Candidate a(folder_.path(), "a");
  const EtcdClient::Fence term = a.AwaitTerm();
  Must(a.etcd.Write(term, {{"state/version", "2"}}));
  EXPECT_THAT(ErrorOf(a.shared.Begin(term)), HasSubstr("format version \"2\""));
  Must(a.etcd.Write(term, {{"state/version", "1"}, {"state/groups/web", "12"}}));
  EXPECT_THAT(ErrorOf(a.shared.Begin(term)), HasSubstr("\"state/groups/web\" in etcd is damaged"));
}

TEST_F(EtcdTest, TheSpaceAlarmRefusesTheWriteAndDeposesNobody) {
  Candidate a(folder_.path(), "a");
  const EtcdClient::Fence term = a.AwaitTerm();
  Must(a.shared.Begin(term));
  Must(a.shared.SaveConfig({{}, "first"}));
  Await("the alarm", [&] {
    return !a.etcd.Write(term, {{"filler", std::string(500'000, 'x')}}).ok() &&
           a.etcd.IsOutOfSpace();
  });
  EXPECT_THAT(ErrorOf(a.shared.SaveConfig({{}, "second"})), HasSubstr("etcd is out of space"));
  EXPECT_EQ(Must(a.shared.LoadConfig()).value().file_text, "first");
  Etcdctl("del /beaver/filler");
  Etcdctl(R"sh(compact --physical "$(etcdctl get a -w fields | sed -n 's/"Revision" : //p')")sh");
  Etcdctl("defrag");
  Etcdctl("alarm disarm");
  Must(a.shared.SaveConfig({{}, "third"}));
  EXPECT_EQ(a.AwaitTerm().created, term.created);
}

// That is what an etcd leader does that wakes from a stall.
TEST_F(EtcdTest, ALeaseThatIsRevokedEarlyNeverLeavesTwoLeaders) {
  Candidate a(folder_.path(), "a");
  const EtcdClient::Fence term = a.AwaitTerm();
  Candidate b(folder_.path(), "b");
  Await("both to stand", [&] { return b.election.Controllers().size() == 2; });
  Candidate* leader = &a;
  Candidate* next = &b;
  for (int round = 0; round < 3; ++round, std::swap(leader, next)) {
    const std::string key = leader->AwaitTerm().key;
    Await("the other to stand", [&] { return leader->election.Controllers().size() == 2; });
    Must(next->etcd.Revoke(std::stoll(key.substr(key.rfind('/') + 1), nullptr, 16)));
    for (const auto end = SteadyClock::now() + 1min; !next->election.Term();
         std::this_thread::yield())
      ASSERT_LT(SteadyClock::now(), end);
    EXPECT_FALSE(leader->election.Term());
  }
  EXPECT_GT(b.AwaitTerm().created, term.created);
}

TEST_F(EtcdTest, LogsInWithAPasswordThatMayChange) {
  Etcdctl("user add root:first");
  Etcdctl("user grant-role root root");
  Etcdctl("auth enable");
  EtcdSettings settings{{{"127.0.0.1", 2379}}};
  EXPECT_THAT(ErrorOf(EtcdClient(settings, nullptr).List("a")),
              HasSubstr("set user and password_file"));
  settings.user = "root";
  settings.password_file = folder_.Write("password", "wrong\n");
  EtcdClient client(settings, nullptr);
  EXPECT_THAT(ErrorOf(client.List("a")), HasSubstr("invalid user ID or password"));
  folder_.Write("password", "first\n");
  Await("a write", [&] { return client.Write(std::nullopt, {{"a", "1"}}).ok(); });
  Etcdctl("--user root:first user passwd root --interactive=false <" +
          folder_.Write("password", "second\n").native());
  Await("a read", [&] { return client.List("a").ok(); });
}

}  // namespace
}  // namespace beaver::test
