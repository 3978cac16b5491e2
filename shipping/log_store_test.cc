#include <fstream>

#include "shipping/log_reader.h"
#include "shipping/packing.h"
#include "tests/support/matchers.h"
#include "tests/support/temp_folder.h"

namespace beaver::shipping {
namespace {

using test::ErrorOf;
using test::Must;
using testing::HasSubstr;

constexpr SnapshotId kLatest{UINT64_MAX};

// Cut n is at offset 100 + 1000 n, and n seconds in.
class LogStoreTest : public testing::Test {
 protected:
  void SetUp() override {
    Reopen();
    Must(store_->EditState([](v1::LogStoreState& state) { state.set_layout("x"); }));
    copy_ = Must(store_->BeginCopy({"h", 100}));
    AddBase(0);
  }

  void Reopen(uint64_t epoch = 1) {
    store_.reset();
    store_ = Must(LogStore::Open(folder_.path(), epoch));
    store_->SetShards({"a"});
  }

  Place PlaceOf(uint64_t cut) const { return {copy_, 100 + 1000 * cut}; }

  void AddBase(uint64_t cut) {
    const auto base = Must(store_->BeginBase(PlaceOf(cut)));
    Must(base->Add(Pack(fmt::format("state {}", cut))));
    Must(store_->AddBase(*base));
  }

  Status Append(uint64_t id) {
    v1::LogBatch batch;
    batch.set_history("h");
    batch.set_offset(PlaceOf(id - 1).offset);
    *batch.mutable_bytes() = Pack(std::string(1000, static_cast<char>('0' + id)));
    batch.set_shape(ShapeOf({"a"}, "x"));
    v1::LogCut& cut = *batch.add_cuts();
    cut.set_first(id);
    cut.set_last(id);
    cut.set_offset(PlaceOf(id).offset);
    cut.set_time_ns(Nanos(id * 1s).count());
    return store_->Append(copy_, batch);
  }

  void Commit(uint64_t first, uint64_t last) {
    for (uint64_t id = first; id <= last; ++id) Must(Append(id));
    Must(store_->Commit());
  }

  // The first byte of each part.
  StatusOr<std::string> Read(uint64_t from, uint64_t to) const {
    std::string firsts;
    for (LogReader reader(*store_, PlaceOf(from)); reader.place() != PlaceOf(to);) {
      ASSIGN_OR_RETURN(const std::string_view bytes, reader.Next(PlaceOf(to).offset));
      firsts += bytes.front();
    }
    return firsts;
  }

  Path File(const std::string& name) const { return folder_.path() / std::to_string(copy_) / name; }

  // Changes the last byte that is not zero, or the one at `position`.
  static void Damage(const Path& file, std::optional<size_t> position = {}) {
    std::string bytes = Must(ReadFile(file));
    bytes[position.value_or(bytes.find_last_not_of('\0'))] ^= 2;
    Must(WriteFile(file, bytes));
  }

  test::TempFolder folder_;
  std::unique_ptr<LogStore> store_;
  uint64_t copy_ = 0;
};

TEST_F(LogStoreTest, ACutCountsOnceCommittedAndOnlyForItsShards) {
  Must(Append(1));
  EXPECT_FALSE(store_->Find(kLatest));
  Commit(2, 3);
  EXPECT_EQ(store_->RunUpTo(kLatest), (IdRun{SnapshotId(1), SnapshotId(3)}));
  EXPECT_EQ(store_->Find(kLatest, 2500ms)->place, PlaceOf(2));
  EXPECT_THAT(ErrorOf(Append(5)), HasSubstr("the log ends at 3100"));
  store_->SetShards({"a", "b"});
  EXPECT_FALSE(store_->Find(kLatest));
}

TEST_F(LogStoreTest, AStartGoesOnFromBeforeATornRecord) {
  Commit(1, 3);
  Damage(File("0-100.log"));
  Reopen();
  EXPECT_EQ(Must(store_->Rewind())->position, (LogPosition{"h", 2100}));
  EXPECT_THAT(store_->damage(), HasSubstr("0-100.log is damaged"));
  Commit(3, 4);
  EXPECT_EQ(store_->damage(), "");
  Reopen();
  EXPECT_EQ(Must(Read(0, 4)), "1234");
  EXPECT_EQ(store_->last_id(), SnapshotId(4));
}

TEST_F(LogStoreTest, DamageIsFoundAndTakesOnlyTheCutsThatNeedIt) {
  Commit(1, 3);
  Reopen();
  Damage(File("0-100.log"));
  EXPECT_EQ(Must(Read(0, 2)), "12");
  EXPECT_THAT(ErrorOf(Read(0, 3)), HasSubstr("is damaged at byte"));
  store_->DropLogAt(PlaceOf(2));
  EXPECT_EQ(store_->last_id(), SnapshotId(2));
  EXPECT_EQ(Must(store_->Rewind())->position.history, "");
  Damage(File("100.base"));
  EXPECT_TRUE(absl::IsDataLoss(store_->ReadBase(PlaceOf(0), [](auto) { return OkStatus(); })));
}

TEST_F(LogStoreTest, ALaterVersionIsRefusedAndAnotherEpochIsVoid) {
  Commit(1, 1);
  Damage(File("0-100.log"), 7);
  EXPECT_THAT(ErrorOf(LogStore::Open(folder_.path(), 1)), HasSubstr("from a later release"));
  Reopen(2);
  EXPECT_FALSE(Must(store_->Rewind()));
}

TEST_F(LogStoreTest, ACopyWithNoBaseIsGivenUp) {
  Commit(1, 1);
  Must(store_->BeginCopy({"other", 0}));
  Reopen();
  EXPECT_EQ(Must(store_->Rewind())->position, (LogPosition{"h", 1100}));
}

TEST_F(LogStoreTest, RetentionKeepsWhatItsCutsNeed) {
  Commit(1, 3);
  Reopen();
  Commit(4, 9);
  const Retention retention{3s};
  const auto applied = [&](uint64_t id) { return store_->Find(SnapshotId(id)).value(); };
  EXPECT_FALSE(store_->WantsBase(applied(3), retention));
  EXPECT_TRUE(store_->WantsBase(applied(4), retention));
  AddBase(4);
  store_->Trim(applied(6), retention);
  EXPECT_EQ(store_->oldest()->ids.first, SnapshotId(3));
  EXPECT_EQ(Must(Read(0, 3)), "123");
  store_->Trim(applied(7), retention);
  EXPECT_FALSE(exists(File("100.base")) || exists(File("0-100.log")));
  Reopen();
  EXPECT_EQ(store_->oldest()->ids.first, SnapshotId(4));
  EXPECT_EQ(Must(Read(4, 9)), "56789");

  AddBase(8);
  store_->Trim(applied(7), {1h, 1});
  EXPECT_EQ(store_->BaseFor(PlaceOf(7)), PlaceOf(4)) << "what is applied stays, whatever the size";
  store_->Trim(applied(9), {1h, 1});
  EXPECT_EQ(store_->oldest()->ids.first, SnapshotId(8));
}

}  // namespace

}  // namespace beaver::shipping
