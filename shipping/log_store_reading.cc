// The part of LogStore that finds and reads what it has, and lets old parts go.

#include "shipping/log_store.h"
#include "shipping/packing.h"

namespace beaver::shipping {

std::optional<StoredCut> LogStore::Find(SnapshotId highest, Nanos latest) const {
  const absl::MutexLock lock(&mutex_);
  return cuts_.Find(highest, latest);
}

std::optional<IdRun> LogStore::RunUpTo(SnapshotId highest) const {
  const absl::MutexLock lock(&mutex_);
  return cuts_.RunUpTo(highest);
}

std::optional<StoredCut> LogStore::oldest() const {
  const absl::MutexLock lock(&mutex_);
  return cuts_.FirstFrom({});
}

SnapshotId LogStore::last_id() const {
  const absl::MutexLock lock(&mutex_);
  return cuts_.last_id();
}

uint64_t LogStore::bytes() const {
  const absl::MutexLock lock(&mutex_);
  uint64_t total = 0;
  for (const auto& [number, copy] : copies_) {
    for (const auto& [offset, size] : copy.bases) total += size;
    for (const auto& [order, segment] : copy.segments) total += segment.bytes;
  }
  return total;
}

std::optional<Path> LogStore::FindMissingFile() const {
  const auto is_missing = [](const Path& file) {
    return access(file.c_str(), F_OK) != 0 && errno == ENOENT;
  };
  const absl::MutexLock lock(&mutex_);
  for (const auto& [number, copy] : copies_) {
    for (const auto& [offset, size] : copy.bases) {
      if (is_missing(PathOf({number, offset}))) return PathOf({number, offset});
    }
    for (const auto& [order, segment] : copy.segments) {
      if (is_missing(segment.path)) return segment.path;
    }
  }
  return is_missing(folder_) ? std::optional(folder_) : std::nullopt;
}

std::string LogStore::damage() const {
  const absl::MutexLock lock(&mutex_);
  return damage_;
}

std::optional<Place> LogStore::BaseFor(const Place& place) const {
  const absl::MutexLock lock(&mutex_);
  const auto copy = copies_.find(place.copy);
  if (copy == copies_.end()) return std::nullopt;
  const auto above = copy->second.bases.upper_bound(place.offset);
  if (above == copy->second.bases.begin()) return std::nullopt;
  return Place{place.copy, std::prev(above)->first};
}

Status LogStore::ReadBase(const Place& base, const ByteSink& sink) const {
  StatusOr<RecordReader> reader = RecordReader::Open(PathOf(base));
  if (absl::IsNotFound(reader.status()))
    return Error(StatusCode::kDataLoss, "{}", Message(reader.status()));
  RETURN_IF_ERROR(reader.status());
  v1::ShipMessage record;
  for (uint64_t size = 0;;) {
    ASSIGN_OR_RETURN(const bool more, reader->Next(record));
    if (more && record.has_copy_end() && record.copy_end() == size) return OkStatus();
    if (!more || !record.has_copy_part())
      return Error(StatusCode::kDataLoss, "{} is cut short", PathOf(base).native());
    ASSIGN_OR_RETURN(const std::string part, Unpack(record.copy_part()));
    size += part.size();
    RETURN_IF_ERROR(sink(part));
  }
}

std::optional<Path> LogStore::SegmentFor(const Place& place) const {
  const absl::MutexLock lock(&mutex_);
  const auto copy = copies_.find(place.copy);
  if (copy == copies_.end()) return std::nullopt;
  std::optional<Path> last;
  for (const auto& [number, segment] : copy->second.segments) {
    if (segment.offset <= place.offset) last = segment.path;
  }
  return last;
}

// An earlier base serves as well, with more of the log.
void LogStore::DropBase(const Place& base) {
  const absl::MutexLock lock(&mutex_);
  Copy& copy = copies_.at(base.copy);
  if (copy.bases.size() > 1) {
    copy.bases.erase(base.offset);
    unlink(PathOf(base).c_str());
  } else {
    copy.broken = true;
  }
  const uint64_t first = copy.bases.contains(base.offset) ? UINT64_MAX : copy.bases.begin()->first;
  cuts_.RemoveIf([&](const StoredCut& cut) {
    return cut.place.copy == base.copy && cut.place.offset < first;
  });
}

void LogStore::DropLogAt(const Place& place) {
  const absl::MutexLock lock(&mutex_);
  Copy& copy = copies_.at(place.copy);
  const auto next_base = copy.bases.upper_bound(place.offset);
  copy.broken = copy.broken || next_base == copy.bases.end();
  const Place usable{place.copy, next_base == copy.bases.end() ? UINT64_MAX : next_base->first};
  cuts_.RemoveIf([&](const StoredCut& cut) { return cut.place > place && cut.place < usable; });
}

// A base costs as much as that much log, so taking them no more often at most doubles the writing.
bool LogStore::WantsBase(const StoredCut& applied, const Retention& retention) const {
  constexpr uint64_t kLongLog = 256 << 20;
  const absl::MutexLock lock(&mutex_);
  const auto [offset, size] = *copies_.at(applied.place.copy).bases.rbegin();
  if (applied.place.offset <= offset) return false;
  const std::optional<StoredCut> first = cuts_.FirstFrom({applied.place.copy, offset});
  return applied.place.offset - offset > std::max(size, std::min(kLongLog, retention.bytes / 4)) ||
         (first && applied.time - first->time >= retention.time);
}

// The time counts back from what is applied, so a standby that has lost its primary keeps all.
void LogStore::Trim(const StoredCut& applied, const Retention& retention) {
  const std::optional<StoredCut> first = oldest();
  if (first && applied.time - first->time > retention.time) {
    absl::ReleasableMutexLock lock(&mutex_);
    const std::optional<StoredCut> horizon = cuts_.FindByTime(applied.time - retention.time);
    lock.Release();
    if (horizon && horizon->ids.first <= applied.ids.first) RemoveBefore(*horizon);
  }
  while (bytes() > retention.bytes) {
    absl::ReleasableMutexLock lock(&mutex_);
    const auto& [number, copy] = *copies_.begin();
    const Place second_base = copy.bases.size() > 1
                                  ? Place{number, std::next(copy.bases.begin())->first}
                                  : Place{number + 1, 0};
    const std::optional<StoredCut> horizon = cuts_.FirstFrom(second_base);
    lock.Release();
    if (!horizon || horizon->ids.first > applied.ids.first) return;
    RemoveBefore(*horizon);
  }
}

// The files go after the lock is let go, as the thread that appends needs it.
void LogStore::RemoveBefore(const StoredCut& first_kept) {
  const std::optional<Place> base = BaseFor(first_kept.place);
  if (!base) return;
  std::vector<Path> files;
  std::vector<Path> segments;
  absl::ReleasableMutexLock lock(&mutex_);
  cuts_.RemoveBefore(first_kept.ids.first);
  for (; copies_.begin()->first < base->copy; copies_.erase(copies_.begin()))
    files.push_back(FolderOf(copies_.begin()->first));
  Copy& copy = copies_.begin()->second;
  for (; copy.bases.begin()->first < base->offset; copy.bases.erase(copy.bases.begin()))
    files.push_back(PathOf({base->copy, copy.bases.begin()->first}));
  while (copy.segments.size() > 1 &&
         std::next(copy.segments.begin())->second.offset <= base->offset &&
         copy.segments.begin()->second.last_id < first_kept.ids.first) {
    segments.push_back(copy.segments.begin()->second.path);
    copy.segments.erase(copy.segments.begin());
  }
  lock.Release();
  for (const Path& file : files) {
    std::error_code ignored;
    std::filesystem::remove_all(file, ignored);
  }
  for (const Path& segment : segments) RemoveSegment(segment);
}

}  // namespace beaver::shipping
