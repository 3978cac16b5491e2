#include "controller/runtime/background_reservations.h"

#include <spdlog/spdlog.h>

namespace beaver::controller {
namespace {

constexpr Nanos kAfterFailedWrite = 100ms;

}  // namespace

StatusOr<OpenedGroup> OpenedGroup::Open(IdStore& store, const std::string& name, bool is_new) {
  ASSIGN_OR_RETURN(const IdStore::Entry entry, store.OpenGroup(name));
  const SnapshotId first_block(entry.reserved.value() + IdAllocator::kBlock);
  const bool reserved =
      is_new && store.Reserve(entry.id, first_block).ok();  // Or it is tried again.
  return OpenedGroup{name, entry, reserved ? first_block : entry.reserved};
}

void BackgroundReservations::Add(const OpenedGroup& group) {
  entries_[group.name] = group.entry;
  SnapshotId& durable = progress_[group.entry.id].durable;
  durable = std::max(durable, group.durable);
}

void BackgroundReservations::Clear() {
  entries_.clear();
  progress_.clear();
}

StatusOr<IdReservations::Entry> BackgroundReservations::OpenGroup(const std::string& name) {
  BEAVER_CHECK(entries_.contains(name));
  return entries_.at(name);
}

StatusOr<bool> BackgroundReservations::Reserve(GroupId group, SnapshotId highest) {
  Progress& progress = progress_.at(group);
  if (highest <= progress.durable) return true;
  if (!progress.writing && SteadyClock::now() >= progress.next_try) {
    progress.writing = true;
    store_loop_.Post([this, group, highest] {
      loop_.Post([this, group, highest, status = store_.Reserve(group, highest)] {
        OnWritten(group, highest, status);
      });
    });
  }
  RETURN_IF_ERROR(progress.last_write);
  return false;
}

// A repeated failure is no news, or a full disk would keep the loop busy.
void BackgroundReservations::OnWritten(GroupId group, SnapshotId highest, const Status& status) {
  Progress& progress = progress_.at(group);
  const bool news = status.ok() || progress.last_write.ok();
  progress.writing = false;
  progress.last_write = status;
  if (status.ok()) {
    progress.durable = std::max(progress.durable, highest);
  } else {
    progress.next_try = SteadyClock::now() + kAfterFailedWrite;
    if (news) spdlog::error("cannot reserve snapshot ids: {}", Message(status));
  }
  if (news) on_news_();
}

}  // namespace beaver::controller
