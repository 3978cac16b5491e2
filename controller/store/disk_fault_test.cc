// Fails each change that the store makes to the disk in turn, and looks at what a restart finds.

#include "controller/store/store.h"
#include "tests/support/matchers.h"
#include "tests/support/temp_folder.h"

namespace beaver::test {
namespace {

using controller::Disk;
using controller::Store;

struct Fault {
  int at = 0;                 // Counted from 1.
  bool lasting = false;       // Every later change fails too.
  bool takes_effect = false;  // The change is made, and only reported as failed.
};

class FailingDisk : public Disk {
 public:
  explicit FailingDisk(const Fault& fault) : fault_(fault) {}

  Status Make(Change change, const Path& path, absl::FunctionRef<Status()> act) override {
    ++changes_;
    if (changes_ < fault_.at || (changes_ > fault_.at && !fault_.lasting)) return act();
    if (changes_ == fault_.at) failed_ = change;
    if (fault_.takes_effect && changes_ == fault_.at) act().IgnoreError();
    return SystemError(EIO, path.native());
  }

  const std::optional<Change>& failed() const { return failed_; }

 private:
  const Fault fault_;
  int changes_ = 0;
  std::optional<Change> failed_;
};

// What the store has said that it did.
struct Promises {
  SnapshotId reserved;
  bool config = false;
  std::set<std::string> stored;
  std::set<std::string> deleted;
};

Status PutWithFile(Store& store, uint64_t sid) {
  controller::Outcome outcome;
  outcome.snapshot.set_id(fmt::format("web/{}", sid));
  outcome.snapshot.set_group("web");
  outcome.snapshot.set_sid(sid);
  outcome.snapshot.set_verdict(v1::VERDICT_ACCEPTED);
  ASSIGN_OR_RETURN(const auto file, store.snapshots.NewStateFile());
  RETURN_IF_ERROR(file->Append(outcome.snapshot.id()));
  RETURN_IF_ERROR(file->Seal());
  outcome.files[{"web0", "redis"}] = file;
  return store.snapshots.Put(outcome, {});
}

Promises Exercise(Store& store) {
  Promises promises;
  const auto group = store.ids.OpenGroup("web");
  if (group.ok() && store.ids.Reserve(group->id, SnapshotId(500)).ok()) {
    promises.reserved = SnapshotId(500);
  }
  promises.config = store.config.SaveConfig({{}, "text"}).ok();
  if (PutWithFile(store, 1).ok() && store.snapshots.Delete("web/1").ok()) {
    promises.deleted.insert("web/1");
  }
  if (PutWithFile(store, 2).ok()) promises.stored.insert("web/2");
  return promises;
}

void ExpectKept(const Path& folder, const Promises& promises) {
  const auto store = Must(Store::Open(folder));
  EXPECT_GE(Must(store->ids.OpenGroup("web")).reserved, promises.reserved);
  EXPECT_TRUE(Must(store->config.LoadConfig()) || !promises.config);
  std::set<std::string> listed;
  const v1::ListSnapshotsResponse list = Must(store->snapshots.List({}));
  for (const v1::Snapshot& snapshot : list.snapshots()) {
    listed.insert(snapshot.id());
    v1::ReadStateRequest request;
    request.set_id(snapshot.id());
    request.set_backend("web0");
    request.set_recorder("redis");
    const StatusOr<UniqueFd> file = store->snapshots.OpenState(request);
    ASSERT_EQ(ErrorOf(file), "(no error)");
    EXPECT_EQ(Must(ReadFile(DescriptorPath(*file))), snapshot.id());
    EXPECT_FALSE(promises.deleted.contains(snapshot.id()));
  }
  EXPECT_THAT(listed, testing::IsSupersetOf(promises.stored));
  EXPECT_EQ(std::distance(std::filesystem::directory_iterator(folder / "states"), {}),
            listed.size());
}

// Returns which change failed. A copy of the folder, made while the store is open, is what a crash
// would leave.
std::optional<Disk::Change> TryWith(const Fault& fault) {
  SCOPED_TRACE(fmt::format("change {}, {}, {}", fault.at, fault.lasting, fault.takes_effect));
  const TempFolder folder;
  FailingDisk disk(fault);
  Promises promises;
  if (const auto store = Store::Open(folder.path() / "stopped", {}, disk); store.ok()) {
    promises = Exercise(**store);
    std::filesystem::copy(folder.path() / "stopped", folder.path() / "crashed",
                          std::filesystem::copy_options::recursive);
    ExpectKept(folder.path() / "crashed", promises);
  }
  ExpectKept(folder.path() / "stopped", promises);
  EXPECT_TRUE(disk.failed() || promises.stored.size() == 1);
  return disk.failed();
}

TEST(DiskFaults, NoFailedChangeLosesWhatWasPromisedOrLeavesASnapshotWithoutItsFile) {
  std::set<Disk::Change> tried;
  for (Fault fault :
       {Fault{}, Fault{.lasting = true}, Fault{.lasting = true, .takes_effect = true}}) {
    for (fault.at = 1; const auto failed = TryWith(fault); ++fault.at) tried.insert(*failed);
    EXPECT_GT(fault.at, 50);
  }
  EXPECT_EQ(tried.size(), 4);
}

}  // namespace
}  // namespace beaver::test
