#include "controller/store.h"

#include "tests/support/matchers.h"
#include "tests/support/temp_folder.h"

namespace beaver::test {
namespace {

using controller::Database;
using controller::Store;

v1::Snapshot Stored(const std::string& group, uint64_t sid, v1::Verdict verdict) {
  v1::Snapshot snapshot;
  snapshot.set_id(fmt::format("{}/{}", group, sid));
  snapshot.set_group(group);
  snapshot.set_sid(sid);
  snapshot.set_verdict(verdict);
  snapshot.add_backends()->set_name("web0");
  return snapshot;
}

std::string Listed(Store& store, const std::string& group, bool rejected, uint32_t limit) {
  v1::ListSnapshotsRequest request;
  request.set_group(group);
  request.set_include_rejected(rejected);
  request.set_limit(limit);
  const v1::ListSnapshotsResponse list = Must(store.List(request));
  std::string ids;
  for (const v1::Snapshot& snapshot : list.snapshots()) ids += snapshot.id() + " ";
  return ids + (list.more() ? "..." : "");
}

TEST(Store, KeepsEverythingAcrossARestart) {
  const TempFolder folder;
  const v1::Snapshot first = Stored("web", 9, v1::VERDICT_ACCEPTED);
  {
    const auto store = Must(Store::Open(folder.path()));
    Must(store->Reserve(Must(store->OpenGroup("web")).id, SnapshotId(500)));
    Must(store->Put(first));
    Must(store->Put(Stored("db", 9, v1::VERDICT_ACCEPTED)));
    Must(store->Put(Stored("web", 10, v1::VERDICT_REJECTED)));
  }
  const auto store = Must(Store::Open(folder.path()));
  EXPECT_EQ(Must(store->OpenGroup("db")).id, GroupId(2));
  EXPECT_EQ(Must(store->OpenGroup("web")).id, GroupId(1));
  EXPECT_EQ(Must(store->OpenGroup("web")).reserved, SnapshotId(500));
  EXPECT_EQ(Must(store->Get("web/9")).DebugString(), first.DebugString());
  EXPECT_EQ(Listed(*store, "", false, 0), "db/9 web/9 ");
  EXPECT_EQ(Listed(*store, "web", true, 2), "web/10 web/9 ");
  EXPECT_EQ(Listed(*store, "", true, 1), "web/10 ...");
  EXPECT_EQ(ErrorOf(store->Get("web/11")), "there is no snapshot \"web/11\"");
  EXPECT_THAT(ErrorOf(store->Get("web")), HasSubstr("not a snapshot id"));
}

TEST(Store, RefusesWhatItDoesNotOwn) {
  const TempFolder folder;
  const Path file = folder.path() / "beaver.db";
  {
    const auto first = Must(Store::Open(folder.path()));
    EXPECT_THAT(ErrorOf(Store::Open(folder.path())), HasSubstr("locked by another process"));
  }
  Must(Must(Database::Open(file)).Script("PRAGMA user_version = 99"));
  EXPECT_THAT(ErrorOf(Store::Open(folder.path())), HasSubstr("has format version 99"));
  Must(Must(Database::Open(file)).Script("PRAGMA application_id = 1"));
  EXPECT_THAT(ErrorOf(Store::Open(folder.path())), HasSubstr("is not a Beaver store"));
  folder.Write("beaver.db", std::string(4096, 'x'));
  EXPECT_THAT(ErrorOf(Store::Open(folder.path())), HasSubstr("not a database"));
  EXPECT_EQ(Must(ReadFile(file)), std::string(4096, 'x'));
}

}  // namespace
}  // namespace beaver::test
