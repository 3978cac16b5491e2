#pragma once

#include <map>

#include "common/event_loop.h"
#include "controller/store/id_store.h"

namespace beaver::controller {

// A group whose entry has been read from the store.
struct OpenedGroup {
  // Blocks. For a group that the fleet does not have yet, it also reserves the first ids, so that
  // the group's first generation need not wait for them.
  static StatusOr<OpenedGroup> Open(IdStore& store, const std::string& name, bool is_new);

  std::string name;
  IdStore::Entry entry;
  SnapshotId durable;
};

// Answers the fleet from memory, and has the store's thread do the writing. Use it on the loop
// only.
class BackgroundReservations : public IdReservations {
 public:
  // `on_news` runs on the loop when Reserve would give another answer.
  BackgroundReservations(EventLoop& loop, EventLoop& store_loop, IdStore& store,
                         EventLoop::Task on_news)
      : loop_(loop), store_loop_(store_loop), store_(store), on_news_(std::move(on_news)) {}

  // Before the fleet opens the group.
  void Add(const OpenedGroup& group);
  void Clear();

  StatusOr<Entry> OpenGroup(const std::string& name) override;
  // After a failure it gives that error, and tries again meanwhile.
  StatusOr<bool> Reserve(GroupId group, SnapshotId highest) override;

 private:
  struct Progress {
    SnapshotId durable;
    bool writing = false;
    Status last_write;
    SteadyClock::time_point next_try;
  };

  void OnWritten(GroupId group, SnapshotId highest, const Status& status);

  EventLoop& loop_;
  EventLoop& store_loop_;
  IdStore& store_;
  const EventLoop::Task on_news_;
  std::map<std::string, Entry> entries_;
  std::map<GroupId, Progress> progress_;
};

}  // namespace beaver::controller
