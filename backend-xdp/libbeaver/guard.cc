#include "backend-xdp/libbeaver/guard.h"

#include "backend-xdp/libbeaver/reader.h"
#include "backend-xdp/libbeaver/writer.h"

namespace beaver::lib {
namespace {

constexpr wire::SharedPage kNoAgent{};
constexpr size_t kMostQueuedCuts = 256;
constexpr const char* kSlowHandler =
    "a handler stayed in its guard too long; leave the guard before any call that blocks";

}  // namespace

CutGuard::CutGuard(CounterSet& counter_set, RecordLog* log, const Functions& functions,
                   std::function<void()> on_cut)
    : page_(&kNoAgent),
      log_(log),
      counters_(counter_set),
      functions_(functions),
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
  if (log_ == nullptr) return;
  std::atomic<uint64_t>& shared = log_->page().spoiled;
  for (uint64_t known = shared; known < sid && !shared.compare_exchange_weak(known, sid);) {
  }
}

void CutGuard::CatchUp(Handler& handler) {
  const std::lock_guard lock(cut_mutex_);
  const wire::SharedPage& page = *page_.load();
  Cut cut{unrecorded_, Load(page.sid)};
  if (log_ != nullptr && cut.last >= cut.first)
    log_->NoteCut(cut.first, cut.last, AwaitStill(cut.first) == nullptr);
  if (cut.last >= cut.first && (Load(page.wanted_mask) & attachment_.mask) != 0 &&
      cut.first <= Load(page.wanted_last) && cut.last >= Load(page.wanted_first)) {
    Record(handler, cut);
    unrecorded_ = cut.last + 1;
    const std::lock_guard queue_lock(queue_mutex_);
    if (queue_.size() >= kMostQueuedCuts && !queue_.back().changes && !queue_.back().copy) {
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
  if (const char* error = AwaitStill(cut.first)) {
    cut.error = error;
    return;
  }
  Save(handler, cut);
}

const char* CutGuard::AwaitStill(uint64_t first) {
  if (!handlers_.WaitUntilOutside(attachment_.handler_limit)) return kSlowHandler;
  retired_.clear();
  if (forks_.used_by_child()) {
    return "a forked child has used the recorder, and its state would be missing; open the "
           "recorder "
           "after the fork, in each process";
  }
  if (spoiled_ >= first)
    return "a nested guard met the snapshot; suspend the outer guard around each receive";
  return nullptr;
}

void CutGuard::Save(Handler& handler, Cut& cut) {
  if (functions_.save != nullptr) {
    beaver_writer writer;
    handler.saving = true;
    ++handler.depth;
    if (functions_.save(&writer, functions_.context) != 0) writer.Fail("its save function failed");
    --handler.depth;
    handler.saving = false;
    cut.file = writer.Finish();
    cut.error = writer.error();
  }
  cut.changes = counters_.Swap();
}

uint64_t CutGuard::Abilities() const {
  return wire::kLoadsCounters | (functions_.save != nullptr ? wire::kHasSaveFunction : 0) |
         (functions_.load != nullptr ? wire::kHasLoadFunction : 0);
}

// While no id counts as recorded, each handler that enters waits for the lock.
std::string CutGuard::WhileStill(const std::function<std::string()>& work) {
  const std::lock_guard lock(cut_mutex_);
  const uint64_t unrecorded = unrecorded_.exchange(0);
  std::string error = handlers_.WaitUntilOutside(attachment_.handler_limit) ? work() : kSlowHandler;
  unrecorded_ = unrecorded;
  return error;
}

std::string CutGuard::LoadState(std::string_view counter_records, int state) {
  return WhileStill([&] { return LoadWhileStill(counter_records, state); });
}

void CutGuard::CopyState() {
  const auto enqueue = [this](Cut cut) {
    const std::lock_guard lock(queue_mutex_);
    queue_.push_back(std::move(cut));
  };
  std::string error = WhileStill([&] {
    Cut cut{.copy = wire::CopyTrailer{0, log_->page().history, log_->page().end}};
    Save(handlers_.Mine(), cut);
    enqueue(std::move(cut));
    return "";
  });
  if (!error.empty()) enqueue({.error = std::move(error), .copy = wire::CopyTrailer{}});
}

std::string CutGuard::ApplyRecords(std::string_view records) {
  return WhileStill([&] {
    Handler& handler = handlers_.Mine();
    handler.saving = true;
    ++handler.depth;
    bool applied = true;
    for (uint32_t size = 0; applied && !records.empty();) {
      applied = records.copy(reinterpret_cast<char*>(&size), sizeof size) == sizeof size &&
                size <= records.size() - sizeof size &&
                functions_.apply(records.data() + sizeof size, size, functions_.context) == 0;
      if (applied) records.remove_prefix(sizeof size + size);
    }
    --handler.depth;
    handler.saving = false;
    return applied ? "" : "its apply function failed";
  });
}

std::string CutGuard::LoadWhileStill(std::string_view counter_records, int state) {
  if (forks_.used_by_child())
    return "a forked child has used the recorder, and would keep its state";
  if (state >= 0 && functions_.load == nullptr) return "it has no load function";
  if (log_ != nullptr) log_->NoteStateReplaced();
  // Their changes are to the state that goes.
  while (auto cut = TakeCut()) {
    if (cut->changes) counters_.Fold(std::move(cut->changes));
  }
  if (!counters_.Replace(counter_records))
    return "it has no room for the snapshot's counters and maps";
  if (state < 0) return "";
  Handler& handler = handlers_.Mine();
  beaver_reader reader{state};
  handler.saving = true;
  ++handler.depth;
  if (functions_.load(&reader, functions_.context) != 0) reader.Fail("its load function failed");
  --handler.depth;
  handler.saving = false;
  return reader.error;
}

// Handlers that are running received their messages before the id is read here, so they belong
// to the state of any later one.
uint64_t CutGuard::Attach(Attachment attachment) {
  const std::lock_guard lock(cut_mutex_);
  if (attachment_.page) retired_.push_back(attachment_.page);
  attachment_ = std::move(attachment);
  unrecorded_ = 0;
  spoiled_ = 0;
  if (log_ != nullptr) log_->page().spoiled = 0;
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
