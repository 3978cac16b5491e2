#include "backend-xdp/libbeaver/guard.h"

#include "backend-xdp/libbeaver/writer.h"

namespace beaver::lib {
namespace {

constexpr wire::SharedPage kNoAgent{};
constexpr size_t kMostQueuedCuts = 256;

}  // namespace

CutGuard::CutGuard(CounterSet& counter_set, beaver_save_fn save, void* context,
                   std::function<void()> on_cut)
    : page_(&kNoAgent),
      counters_(counter_set),
      save_(save),
      context_(context),
      on_cut_(std::move(on_cut)) {
  unrecorded_ = 1;
}

void CutGuard::CatchUpAndEnter(Handler& handler) {
  if (forks_.NoteUse()) return;  // A child has no link to the agent, and may find any lock taken.
  const int callers_errno = errno;  // It has just received, and may look at that next.
  do {
    handler.inside.store(false);
    CatchUp(handler);
    handlers_.MarkInside(handler);
  } while (Behind());
  errno = callers_errno;
}

// The outer handler is midway, so this is no place to cut; but it may act on a newer message.
void CutGuard::CheckNested(const Handler& handler) {
  if (handler.saving || !Behind() || forks_.NoteUse()) return;
  const uint64_t sid = Load(page_.load()->sid);
  for (uint64_t known = spoiled_; known < sid && !spoiled_.compare_exchange_weak(known, sid);) {
  }
}

void CutGuard::CatchUp(Handler& handler) {
  const std::lock_guard lock(cut_mutex_);
  const wire::SharedPage& page = *page_.load();
  Cut cut{unrecorded_, Load(page.sid)};
  if (cut.last >= cut.first && (Load(page.wanted_mask) & attachment_.mask) != 0 &&
      cut.first <= Load(page.wanted_last) && cut.last >= Load(page.wanted_first)) {
    Record(handler, cut);
    unrecorded_ = cut.last + 1;
    const std::lock_guard queue_lock(queue_mutex_);
    if (queue_.size() >= kMostQueuedCuts && !queue_.back().changes) {
      queue_.back().last = cut.last;  // Both are errors, so the queue need not grow.
    } else {
      queue_.push_back(std::move(cut));
    }
    on_cut_();
  } else {
    unrecorded_ = cut.last + 1;
  }
}

void CutGuard::Record(Handler& handler, Cut& cut) {
  if (const std::lock_guard lock(queue_mutex_); queue_.size() >= kMostQueuedCuts) {
    cut.error = "its earlier states have not been collected";
    return;
  }
  if (!handlers_.WaitUntilOutside(attachment_.handler_limit)) {
    cut.error =
        "a handler stayed in its guard too long; leave the guard before any call that blocks";
    return;
  }
  retired_.clear();
  if (forks_.used_by_child()) {
    cut.error =
        "a forked child has used the recorder, and its state would be missing; open the recorder "
        "after the fork, in each process";
    return;
  }
  if (spoiled_ >= cut.first) {
    cut.error = "a nested guard met the snapshot; suspend the outer guard around each receive";
    return;
  }
  if (save_ != nullptr) {
    beaver_writer writer;
    handler.saving = true;
    ++handler.depth;
    if (save_(&writer, context_) != 0) writer.Fail("its save function failed");
    --handler.depth;
    handler.saving = false;
    cut.file = writer.Finish();
    cut.error = writer.error();
  }
  cut.changes = counters_.Swap();
}

// Handlers that are running received their messages before the id is read here, so they belong
// to the state of any later one.
uint64_t CutGuard::Attach(Attachment attachment) {
  const std::lock_guard lock(cut_mutex_);
  if (attachment_.page) retired_.push_back(attachment_.page);
  attachment_ = std::move(attachment);
  unrecorded_ = 0;
  spoiled_ = 0;
  page_ = attachment_.page ? attachment_.page.get() : &kNoAgent;
  const uint64_t sid = Load(page_.load()->sid);
  unrecorded_ = sid + 1;
  return sid;
}

void CutGuard::Detach() { Attach({}); }

std::optional<Cut> CutGuard::TakeCut() {
  const std::lock_guard lock(queue_mutex_);
  if (queue_.empty()) return std::nullopt;
  Cut cut = std::move(queue_.front());
  queue_.pop_front();
  return cut;
}

}  // namespace beaver::lib
