#include "controller/store/store.h"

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
  const v1::ListSnapshotsResponse list = Must(store.snapshots.List(request));
  std::string ids;
  for (const v1::Snapshot& snapshot : list.snapshots()) ids += snapshot.id() + " ";
  return ids + (list.more() ? "..." : "");
}

TEST(Store, KeepsEverythingAcrossARestart) {
  const TempFolder folder;
  const v1::Snapshot first = Stored("web", 9, v1::VERDICT_ACCEPTED);
  {
    const auto store = Must(Store::Open(folder.path()));
    Must(store->ids.Reserve(Must(store->ids.OpenGroup("web")).id, SnapshotId(500)));
    Must(store->snapshots.Put({first}, {}));
    Must(store->snapshots.Put({Stored("db", 9, v1::VERDICT_ACCEPTED)}, {}));
    Must(store->snapshots.Put({Stored("web", 10, v1::VERDICT_REJECTED)}, {}));
  }
  const auto store = Must(Store::Open(folder.path()));
  EXPECT_EQ(Must(store->ids.OpenGroup("db")).id, GroupId(2));
  EXPECT_EQ(Must(store->ids.OpenGroup("web")).id, GroupId(1));
  EXPECT_EQ(Must(store->ids.OpenGroup("web")).reserved, SnapshotId(500));
  EXPECT_EQ(Must(store->snapshots.Get("web/9")).DebugString(), first.DebugString());
  EXPECT_EQ(Listed(*store, "", false, 0), "db/9 web/9 ");
  EXPECT_EQ(Listed(*store, "web", true, 2), "web/10 web/9 ");
  EXPECT_EQ(Listed(*store, "", true, 1), "web/10 ...");
  EXPECT_EQ(ErrorOf(store->snapshots.Get("web/11")), "there is no snapshot \"web/11\"");
  EXPECT_THAT(ErrorOf(store->snapshots.Get("42")), HasSubstr("not a snapshot id"));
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

class StoreFilesTest : public testing::Test {
 protected:
  void Open(const controller::Retention& retention = {}) {
    store_.reset();
    store_ = Must(Store::Open(folder_.path(), retention));
  }

  Status Put(const std::string& group, uint64_t sid, const std::string& name = "",
             size_t size = 1) {
    controller::Outcome outcome{Stored(group, sid, v1::VERDICT_ACCEPTED)};
    outcome.snapshot.set_name(name);
    const auto file = outcome.files[{"web0", "redis"}] = Must(store_->snapshots.NewStateFile());
    Must(file->Append(std::string(size, 'x')));
    Must(file->Seal());
    return store_->snapshots.Put(outcome, controller::WallTime(sid * 1h));
  }

  std::string All() { return Listed(*store_, "", true, 0); }
  auto Files() const {
    return std::distance(std::filesystem::directory_iterator(folder_.path() / "states"), {});
  }

  const TempFolder folder_;
  std::unique_ptr<Store> store_;
};

TEST_F(StoreFilesTest, KeepsNamedSnapshotsAndTheNewestByCount) {
  Open({.count = 2});
  Must(Put("web", 1, "first"));
  Must(Put("db", 2));
  for (uint64_t sid = 3; sid <= 6; ++sid) Must(Put("web", sid));
  Must(store_->snapshots.Put({Stored("web", 7, v1::VERDICT_REJECTED)}, {}));
  EXPECT_EQ(All(), "web/7 web/6 web/5 db/2 web/1 ");
  EXPECT_EQ(Files(), 4);
}

TEST_F(StoreFilesTest, ExpiresByAgeAndSizeButNeverAGroupsLast) {
  Open({.age = 150min, .size = 25'000});
  Must(Put("db", 1, "", 100));
  for (uint64_t sid = 2; sid <= 6; ++sid) Must(Put("web", sid));
  EXPECT_EQ(All(), "web/6 web/5 web/4 db/1 ");
  Must(Put("web", 7, "", 20'000));
  Must(Put("web", 8, "", 30'000));
  EXPECT_EQ(All(), "web/8 db/1 ");
  Must(store_->snapshots.Expire(controller::WallTime(1000h)));
  EXPECT_EQ(All(), "web/8 db/1 ");
  EXPECT_EQ(Files(), 2);
}

TEST_F(StoreFilesTest, FindsAndDeletesByName) {
  Open();
  Must(Put("web", 1, "nightly"));
  EXPECT_EQ(Must(store_->snapshots.Get("nightly")).id(), "web/1");
  EXPECT_THAT(ErrorOf(Put("web", 2, "nightly")), HasSubstr("web/1 is already named"));
  EXPECT_EQ(Files(), 1);
  Must(Put("db", 3, "nightly"));
  EXPECT_THAT(ErrorOf(store_->snapshots.Get("nightly")), HasSubstr("write GROUP/nightly"));
  EXPECT_EQ(Must(store_->snapshots.Delete("db/nightly")).id(), "db/3");
  EXPECT_EQ(All(), "web/1 ");
  EXPECT_EQ(Files(), 1);
}

TEST_F(StoreFilesTest, RemovesOrphansButNotTheStateOfALostDatabase) {
  Open();
  Must(Put("web", 1));
  Must(store_->snapshots.NewStateFile())->Keep();  // As a crash would leave it.
  EXPECT_EQ(Files(), 2);
  Open();
  EXPECT_EQ(Files(), 1);
  store_.reset();
  std::filesystem::remove(folder_.path() / "beaver.db");
  EXPECT_THAT(ErrorOf(Store::Open(folder_.path())), HasSubstr("holds state"));
  EXPECT_EQ(Files(), 1);
}

TEST(Store, LatestIsTheNewestAcceptedCutAndANameCanPassOn) {
  const TempFolder folder;
  const auto store = Must(Store::Open(folder.path()));
  const auto put = [&](uint64_t sid, const char* time, const char* name, bool replace = false,
                       v1::Verdict verdict = v1::VERDICT_ACCEPTED) {
    v1::Snapshot snapshot = Stored("web", sid, verdict);
    snapshot.set_time(time);
    snapshot.set_name(name);
    return ErrorOf(store->snapshots.Put({snapshot}, {}, replace));
  };
  EXPECT_THAT(ErrorOf(store->snapshots.Get("web/latest")), HasSubstr("there is no snapshot"));
  put(1, "2026-02", "nightly");
  put(2, "2026-01", "imported");
  put(3, "2026-03", "", false, v1::VERDICT_REJECTED);
  EXPECT_EQ(Must(store->snapshots.Get("web/latest")).sid(), 1);
  EXPECT_THAT(put(4, "2026-04", "nightly"), HasSubstr("is already named"));
  put(5, "2026-05", "", true);
  put(6, "2026-06", "", true);
  put(7, "2026-07", "nightly", true);
  EXPECT_EQ(Listed(*store, "", false, 0), "web/7 web/6 web/5 web/2 ");
  put(8, "2026-01", "latest");  // The first release allows that name.
  EXPECT_EQ(Must(store->snapshots.Get("web/latest")).sid(), 8);
}

}  // namespace
}  // namespace beaver::test
