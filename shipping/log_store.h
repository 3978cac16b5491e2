#pragma once

#include <absl/synchronization/mutex.h>

#include <map>
#include <memory>
#include <optional>

#include "common/model/state_codec.h"
#include "shipping/cut_index.h"
#include "shipping/segment.h"

namespace beaver::shipping {

struct Retention {
  Nanos time = 1h;
  uint64_t bytes = uint64_t{16} << 30;
};

// What a standby's shard has received. Each full copy from the primary has a folder, with the log
// that follows it and one or more bases: whole states at some offset of that log.
//
// It is thread-safe, but only one thread at a time may append.
class LogStore {
 public:
  // A base as it is written. Unless AddBase takes it, it is removed.
  class NewBase {
   public:
    NewBase(const Place& place, RecordWriter writer) : place_(place), writer_(std::move(writer)) {}
    NewBase(const NewBase&) = delete;
    NewBase& operator=(const NewBase&) = delete;
    ~NewBase() { unlink(writer_.path().c_str()); }

    Status Add(const v1::Packed& part);
    uint64_t size() const { return size_; }

   private:
    friend class LogStore;

    Place place_;
    RecordWriter writer_;
    uint64_t size_ = 0;
  };

  // Where the log can go on.
  struct Tail {
    uint64_t copy = 0;
    LogPosition position;
    uint64_t items = 0;
  };

  // What was stored in another epoch is removed.
  static StatusOr<std::unique_ptr<LogStore>> Open(const Path& folder, uint64_t epoch);

  v1::LogStoreState state() const;
  Status EditState(const std::function<void(v1::LogStoreState&)>& edit);
  // The primary's shards, as this site has them.
  void SetShards(std::vector<std::string> shards);
  Status RemoveAll();

  // Gives up any copy that has no base yet, and whatever was appended and not committed.
  StatusOr<std::optional<Tail>> Rewind();
  // Returns its number. Its first base is to be at that offset.
  StatusOr<uint64_t> BeginCopy(const LogPosition& start);
  // The batch must start where the copy's log ends.
  Status Append(uint64_t copy, const v1::LogBatch& batch);
  // Makes the batches durable, and only then do their cuts count.
  Status Commit();

  StatusOr<std::unique_ptr<NewBase>> BeginBase(const Place& place) const;
  Status AddBase(NewBase& base);

  // As in CutIndex.
  std::optional<StoredCut> Find(SnapshotId highest, Nanos latest = Nanos::max()) const;
  std::optional<IdRun> RunUpTo(SnapshotId highest) const;
  std::optional<StoredCut> oldest() const;
  SnapshotId last_id() const;
  uint64_t bytes() const;
  // One that something else has removed. The store must then be opened anew.
  std::optional<Path> FindMissingFile() const;
  // What Open had to leave out, until the log has gone on.
  std::string damage() const;

  // The last base at or before `place`, and its content.
  std::optional<Place> BaseFor(const Place& place) const;
  Status ReadBase(const Place& base, const ByteSink& sink) const;
  // The file that holds the byte at `place`.
  std::optional<Path> SegmentFor(const Place& place) const;
  // Forgets the cuts that need this base, or the log at this place. If the latest are among them,
  // the next stream starts with a full copy.
  void DropBase(const Place& base);
  void DropLogAt(const Place& place);

  // Whether a base at `applied` would let enough of the log go.
  bool WantsBase(const StoredCut& applied, const Retention& retention) const;
  // Removes what no cut within the retention needs. `applied` and all later cuts stay.
  void Trim(const StoredCut& applied, const Retention& retention);

 private:
  struct Segment {
    Path path;
    uint64_t offset = 0;
    uint64_t bytes = 0;
    SnapshotId last_id;
  };
  struct Copy {
    std::map<uint64_t, uint64_t> bases;    // From its offset to its file's size.
    std::map<uint64_t, Segment> segments;  // By their numbers.
    LogPosition end;
    uint64_t items = 0;
    bool broken = false;
  };
  // The segment that is being written.
  struct Writing {
    uint64_t copy = 0;
    uint64_t number = 0;
    RecordWriter writer;
    SegmentSummary summary;
    SegmentSummary uncommitted;
  };

  explicit LogStore(Path folder) : folder_(std::move(folder)) {}

  Status Load(uint64_t epoch);
  Status LoadCopy(uint64_t number) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Index(uint64_t number, Segment& segment, const SegmentSummary& batches)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  Status BeginSegment(uint64_t number, uint64_t offset);
  void RemoveBefore(const StoredCut& first_kept);
  Path FolderOf(uint64_t copy) const { return folder_ / std::to_string(copy); }
  Path PathOf(const Place& base) const {
    return FolderOf(base.copy) / fmt::format("{}.base", base.offset);
  }

  const Path folder_;
  std::optional<Writing> writing_;  // It belongs to the thread that appends.

  absl::Mutex saving_ ABSL_ACQUIRED_BEFORE(mutex_);  // For the state's file.
  mutable absl::Mutex mutex_;
  v1::LogStoreState state_ ABSL_GUARDED_BY(mutex_);
  std::vector<std::string> shards_ ABSL_GUARDED_BY(mutex_);
  std::map<uint64_t, Copy> copies_ ABSL_GUARDED_BY(mutex_);
  CutIndex cuts_ ABSL_GUARDED_BY(mutex_);
  std::string damage_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beaver::shipping
