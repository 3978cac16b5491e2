// The guard and the cut.
//
// A thread marks itself inside, and then compares the shared id with the one last recorded. The
// thread that cuts has seen the new id, and then waits for the marks to clear. A barrier separates
// each pair of steps, so a handler either sees the new id or is waited for.
#pragma once

#include <beaver/beaver.h>

#include <functional>
#include <mutex>

#include "backend-xdp/libbeaver/counter_set.h"
#include "backend-xdp/libbeaver/fork_watch.h"
#include "backend-xdp/libbeaver/handlers.h"
#include "backend-xdp/libbeaver/record_log.h"

namespace beaver::lib {

// The program's state for a run of ids, or an error.
struct Cut {
  uint64_t first = 0;
  uint64_t last = 0;
  std::string error;
  UniqueFd file;
  std::unique_ptr<CounterSet::Changes> changes;
  std::optional<wire::CopyTrailer> copy;  // If it is for the log, and no id.
};

class CutGuard {
 public:
  struct Attachment {
    std::shared_ptr<const wire::SharedPage> page;
    uint64_t mask = 0;
    std::chrono::nanoseconds handler_limit{};
  };

  // The program's own. Either function may be null.
  struct Functions {
    beaver_save_fn save = nullptr;
    beaver_load_fn load = nullptr;
    void* context = nullptr;
    beaver_apply_fn apply = nullptr;
  };

  // `on_cut` runs while handlers wait, so it must be quick.
  // `log` may be null.
  CutGuard(CounterSet& counter_set, RecordLog* log, const Functions& functions,
           std::function<void()> on_cut);

  void Enter(Handler& handler) {
    if (handler.depth++ != 0) [[unlikely]] {
      CheckNested(handler);
      return;
    }
    if (log_ != nullptr) ++*(handler.counted_in = &log_->page().inside);
    handlers_.MarkInside(handler);
    if (Behind()) [[unlikely]] {
      CatchUpAndEnter(handler);
    }
  }

  static void Leave(Handler& handler) {
    if (handler.depth == 0) return;
    if (--handler.depth == 0) handler.MarkOutside();
  }

  // Records any new id. The calling thread must be outside the guard.
  void CatchUp(Handler& handler);

  // Returns the id after which cuts are recorded.
  uint64_t Attach(Attachment attachment);
  void Detach();

  // Replaces the program's state while handlers wait. `state` is negative if there is no file. It
  // is for the thread that takes the cuts. Returns an error, or nothing.
  std::string LoadState(std::string_view counter_records, int state);
  // For the same thread, and also while handlers wait. The first queues a cut that has the whole
  // state, and the log's place. The second takes whole records.
  void CopyState();
  std::string ApplyRecords(std::string_view records);
  uint64_t Abilities() const;

  // The oldest that has not been taken yet.
  std::optional<Cut> TakeCut();

  // For an update within a guard that was entered earlier, perhaps before a fork.
  // Returns whether this is a child.
  bool NoteUpdate() { return forks_.NoteUse(); }

  Handlers& handlers() { return handlers_; }

 private:
  static uint64_t Load(const uint64_t& shared) {
    return __atomic_load_n(&shared, __ATOMIC_SEQ_CST);
  }
  bool Behind() const { return Load(page_.load()->sid) + 1 != unrecorded_.load(); }

  void CatchUpAndEnter(Handler& handler);
  void CheckNested(const Handler& handler);
  std::string LoadWhileStill(std::string_view counter_records, int state);
  void Record(Handler& handler, Cut& cut);
  void Save(Handler& handler, Cut& cut);
  // Waits for the handlers. Returns why their state is not that of a cut from `first` on, or null.
  const char* AwaitStill(uint64_t first);
  std::string WhileStill(const std::function<std::string()>& work);

  ForkWatch forks_;

  // All that the fast path reads. It changes only at a cut.
  alignas(64) std::atomic<const wire::SharedPage*> page_;
  // The first id that has not been recorded. At zero, as in a child, every guard takes the slow
  // path.
  std::atomic<uint64_t>& unrecorded_ = forks_.cleared_in_child();
  Handlers handlers_;
  RecordLog* const log_;

  CounterSet& counters_;
  const Functions functions_;
  const std::function<void()> on_cut_;
  std::atomic<uint64_t> spoiled_ = 0;  // The id that a nested guard last met.

  std::mutex cut_mutex_;  // Held for a whole cut, and for the two below.
  Attachment attachment_;
  std::vector<std::shared_ptr<const wire::SharedPage>> retired_;  // A handler may still read them.

  std::mutex queue_mutex_;
  std::deque<Cut> queue_;
};

}  // namespace beaver::lib
