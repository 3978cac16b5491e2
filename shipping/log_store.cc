// The part of LogStore that opens it and adds to it.
#include "shipping/log_store.h"

#include <absl/strings/str_split.h>
#include <spdlog/spdlog.h>

#include "common/check.h"
#include "common/numbers.h"
#include "shipping/packing.h"

namespace beaver::shipping {
namespace {

constexpr uint64_t kSegmentBytes = 16 << 20;
constexpr const char* kStateFile = "state";

StatusOr<std::vector<Path>> ListFolder(const Path& folder) {
  std::error_code error;
  const std::vector<Path> files(std::filesystem::directory_iterator(folder, error), {});
  if (error) return SystemError(error.value(), "cannot read " + folder.native());
  return files;
}

uint64_t SizeOfFile(const Path& path) {
  std::error_code error;
  const uint64_t size = std::filesystem::file_size(path, error);
  return error ? 0 : size;
}

Status RemoveFolder(const Path& folder) {
  std::error_code error;
  std::filesystem::remove_all(folder, error);
  return error ? SystemError(error.value(), "cannot remove " + folder.native()) : OkStatus();
}

}  // namespace

Status LogStore::NewBase::Add(const v1::Packed& part) {
  if (part.data().empty()) return OkStatus();
  v1::ShipMessage record;
  *record.mutable_copy_part() = part;
  size_ += UnpackedSize(part);
  return writer_.Append(record);
}

StatusOr<std::unique_ptr<LogStore>> LogStore::Open(const Path& folder, uint64_t epoch) {
  RETURN_IF_ERROR(MakeFolder(folder, 0700));
  std::unique_ptr<LogStore> store(new LogStore(folder));
  RETURN_IF_ERROR(store->Load(epoch));
  return store;
}

Status LogStore::Load(uint64_t epoch) {
  v1::LogStoreState saved;
  StatusOr<RecordReader> reader = RecordReader::Open(folder_ / kStateFile);
  const Status read = reader.ok() ? reader->Next(saved).status() : reader.status();
  if (absl::IsDataLoss(read))
    return Failure("{}; to start anew with a full copy, remove {}", Message(read),
                   folder_.native());
  if (!absl::IsNotFound(read)) RETURN_IF_ERROR(read);
  if (saved.epoch() != epoch) {
    RETURN_IF_ERROR(RemoveAll());
    return EditState([&](v1::LogStoreState& state) { state.set_epoch(epoch); });
  }
  ASSIGN_OR_RETURN(const std::vector<Path> files, ListFolder(folder_));
  const absl::MutexLock lock(&mutex_);
  state_ = saved;
  for (const Path& file : files) {
    if (const auto number = ParseUnsigned(file.filename().native())) copies_[*number];
  }
  for (const auto& [number, copy] : copies_) RETURN_IF_ERROR(LoadCopy(number));
  if (!damage_.empty()) spdlog::warn(damage_);
  return OkStatus();
}

// A base is "OFFSET.base", and a segment "NUMBER-OFFSET.log".
Status LogStore::LoadCopy(uint64_t number) {
  Copy& copy = copies_.at(number);
  ASSIGN_OR_RETURN(const std::vector<Path> files, ListFolder(FolderOf(number)));
  for (const Path& file : files) {
    const std::pair<std::string, std::string> name = absl::StrSplit(file.stem().native(), '-');
    const auto first = ParseUnsigned(name.first);
    const auto second = ParseUnsigned(name.second);
    if (file.extension() == ".base" && first) copy.bases[*first] = SizeOfFile(file);
    if (file.extension() == ".log" && first && second)
      copy.segments[*first] = {file, *second, SizeOfFile(file)};
    if (file.extension() == ".new") unlink(file.c_str());
  }
  if (copy.bases.empty()) return OkStatus();
  copy.end.offset = copy.bases.begin()->first;
  for (auto& [order, segment] : copy.segments) {
    // After a gap, only a base from beyond it makes the log of use again.
    const bool gap = segment.offset > copy.end.offset;
    const auto next_base = copy.bases.lower_bound(segment.offset);
    const uint64_t gap_start = copy.end.offset;
    ASSIGN_OR_RETURN(const SegmentSummary summary, LoadSegment(segment.path, damage_));
    if (gap && next_base == copy.bases.end()) {
      copy.broken = true;
      break;
    }
    Index(number, segment, summary);
    if (!gap) continue;
    cuts_.RemoveIf([&](const StoredCut& cut) {
      return cut.place > Place{number, gap_start} && cut.place.offset < next_base->first;
    });
  }
  copy.broken =
      copy.broken || copy.end.history.empty() || copy.end.offset < copy.bases.rbegin()->first;
  return OkStatus();
}

void LogStore::Index(uint64_t number, Segment& segment, const SegmentSummary& batches) {
  Copy& copy = copies_.at(number);
  for (const v1::LogBatch& batch : batches) {
    copy.end = {batch.history(), batch.offset()};
    copy.items = batch.items();
    for (const v1::LogCut& cut : batch.cuts()) {
      segment.last_id = SnapshotId(cut.last());
      if (copy.broken || copy.bases.empty() || cut.offset() < copy.bases.begin()->first) continue;
      cuts_.Add({{SnapshotId(cut.first()), SnapshotId(cut.last())},
                 {number, cut.offset()},
                 Nanos(cut.time_ns()),
                 batch.shape(),
                 cut.handover()});
    }
  }
}

v1::LogStoreState LogStore::state() const {
  const absl::MutexLock lock(&mutex_);
  return state_;
}

Status LogStore::EditState(const std::function<void(v1::LogStoreState&)>& edit) {
  const absl::MutexLock saving(&saving_);
  v1::LogStoreState next = state();
  const std::string before = next.SerializeAsString();
  edit(next);
  if (next.SerializeAsString() == before) return OkStatus();
  ASSIGN_OR_RETURN(RecordWriter writer, RecordWriter::Create(folder_ / "state.new"));
  RETURN_IF_ERROR(writer.Append(next));
  RETURN_IF_ERROR(writer.Sync());
  RETURN_IF_ERROR(RenameDurably(writer.path(), folder_ / kStateFile));
  const absl::MutexLock lock(&mutex_);
  state_ = std::move(next);
  cuts_.SetShape(ShapeOf(shards_, state_.layout()));
  return OkStatus();
}

void LogStore::SetShards(std::vector<std::string> shards) {
  const absl::MutexLock lock(&mutex_);
  shards_ = std::move(shards);
  cuts_.SetShape(ShapeOf(shards_, state_.layout()));
}

Status LogStore::RemoveAll() {
  writing_.reset();
  ASSIGN_OR_RETURN(const std::vector<Path> files, ListFolder(folder_));
  const absl::MutexLock lock(&mutex_);
  copies_.clear();
  cuts_.RemoveIf([](const StoredCut&) { return true; });
  for (const Path& file : files) {
    if (ParseUnsigned(file.filename().native())) RETURN_IF_ERROR(RemoveFolder(file));
  }
  return Sync(folder_);
}

StatusOr<std::optional<LogStore::Tail>> LogStore::Rewind() {
  if (writing_ && !Commit().ok()) writing_.reset();
  absl::ReleasableMutexLock lock(&mutex_);
  if (copies_.empty()) return std::nullopt;
  const auto& [number, copy] = *copies_.rbegin();
  if (!copy.bases.empty()) return Tail{number, copy.broken ? LogPosition() : copy.end, copy.items};
  const Path abandoned = FolderOf(number);
  copies_.erase(std::prev(copies_.end()));
  lock.Release();
  writing_.reset();
  RETURN_IF_ERROR(RemoveFolder(abandoned));
  return Rewind();
}

// The number also names the copy to the service, so it must differ from any that an earlier store
// had.
StatusOr<uint64_t> LogStore::BeginCopy(const LogPosition& start) {
  absl::ReleasableMutexLock lock(&mutex_);
  const uint64_t number =
      std::max<uint64_t>(WallClockNow().count(), copies_.empty() ? 0 : copies_.rbegin()->first + 1);
  copies_[number].end = start;
  lock.Release();
  RETURN_IF_ERROR(MakeFolder(FolderOf(number), 0700));
  RETURN_IF_ERROR(Sync(folder_));
  v1::LogBatch first;
  first.set_history(start.history);
  first.set_offset(start.offset);
  RETURN_IF_ERROR(Append(number, first));
  return number;
}

Status LogStore::BeginSegment(uint64_t number, uint64_t offset) {
  if (writing_) {
    RETURN_IF_ERROR(Commit());
    const Writing full = *std::exchange(writing_, std::nullopt);
    RETURN_IF_ERROR(SealSegment(full.writer.path(), full.writer.size(), full.summary));
  }
  absl::ReleasableMutexLock lock(&mutex_);
  const auto& segments = copies_.at(number).segments;
  const uint64_t order = segments.empty() ? 0 : segments.rbegin()->first + 1;
  lock.Release();
  ASSIGN_OR_RETURN(
      RecordWriter writer,
      RecordWriter::Create(FolderOf(number) / fmt::format("{}-{}.log", order, offset)));
  RETURN_IF_ERROR(Sync(FolderOf(number)));
  const absl::MutexLock again(&mutex_);
  copies_.at(number).segments[order] = {writer.path(), offset};
  writing_ = {number, order, std::move(writer)};
  return OkStatus();
}

// After a failed write, the next segment starts again from what was committed.
Status LogStore::Append(uint64_t copy, const v1::LogBatch& batch) {
  const bool goes_on = writing_ && writing_->copy == copy;
  {
    const absl::MutexLock lock(&mutex_);
    const auto found = copies_.find(copy);
    if (found == copies_.end() || found->second.broken)
      return Failure("its stored log is of no use, so it needs a full copy");
    const uint64_t end = goes_on && !writing_->uncommitted.empty()
                             ? writing_->uncommitted.back().offset()
                             : found->second.end.offset;
    if (batch.offset() != end)
      return Invalid("a batch starts at {}, but the log ends at {}", batch.offset(), end);
  }
  if (!goes_on || writing_->writer.size() >= kSegmentBytes)
    RETURN_IF_ERROR(BeginSegment(copy, batch.offset()));
  if (Status written = writing_->writer.Append(batch); !written.ok()) {
    Commit().IgnoreError();
    writing_.reset();
    return written;
  }
  Summarize(batch, writing_->summary);
  Summarize(batch, writing_->uncommitted);
  return OkStatus();
}

Status LogStore::Commit() {
  if (!writing_ || writing_->uncommitted.empty()) return OkStatus();
  if (Status synced = writing_->writer.SyncAndReserve(); !synced.ok()) {
    writing_.reset();
    return synced;
  }
  const SegmentSummary batches = std::exchange(writing_->uncommitted, {});
  const absl::MutexLock lock(&mutex_);
  Segment& segment = copies_.at(writing_->copy).segments.at(writing_->number);
  segment.bytes = writing_->writer.size();
  Index(writing_->copy, segment, batches);
  damage_.clear();
  return OkStatus();
}

StatusOr<std::unique_ptr<LogStore::NewBase>> LogStore::BeginBase(const Place& place) const {
  ASSIGN_OR_RETURN(RecordWriter writer, RecordWriter::Create(PathOf(place).native() + ".new"));
  return std::make_unique<NewBase>(place, std::move(writer));
}

Status LogStore::AddBase(NewBase& base) {
  v1::ShipMessage end;
  end.set_copy_end(base.size_);
  RETURN_IF_ERROR(base.writer_.Append(end));
  RETURN_IF_ERROR(base.writer_.Sync());
  RETURN_IF_ERROR(RenameDurably(base.writer_.path(), PathOf(base.place_)));
  const absl::MutexLock lock(&mutex_);
  if (const auto copy = copies_.find(base.place_.copy); copy != copies_.end())
    copy->second.bases[base.place_.offset] = base.writer_.size();
  return OkStatus();
}

}  // namespace beaver::shipping
