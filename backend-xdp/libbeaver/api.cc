#include <beaver/beaver.h>
#include <sys/eventfd.h>

#include <system_error>

#include "backend-xdp/libbeaver/agent_link.h"
#include "backend-xdp/libbeaver/reader.h"
#include "backend-xdp/libbeaver/writer.h"

namespace lib = beaver::lib;

struct beaver_recorder {
  beaver_recorder(const char* name, const lib::CutGuard::Functions& functions,
                  std::unique_ptr<lib::RecordLog> own_log, beaver::UniqueFd event)
      : log(std::move(own_log)),
        guard(counter_set, log.get(), functions, [this] { eventfd_write(wakeup.get(), 1); }),
        wakeup(std::move(event)),
        link(name, guard, counter_set, log.get(), wakeup.get()) {}

  lib::CounterSet counter_set{this};
  std::unique_ptr<lib::RecordLog> log;
  lib::CutGuard guard;
  beaver::UniqueFd wakeup;
  lib::AgentLink link;
};

namespace {

// Puts an update inside the guard, if the program has not.
class UpdateScope {
 public:
  explicit UpdateScope(beaver_recorder& recorder)
      : handler_(recorder.guard.handlers().Mine()), entered_(handler_.depth == 0) {
    if (entered_) {
      recorder.guard.Enter(handler_);
    } else if (!handler_.saving) {
      recorder.guard.NoteUpdate();
    }
  }
  UpdateScope(const UpdateScope&) = delete;
  UpdateScope& operator=(const UpdateScope&) = delete;
  ~UpdateScope() {
    if (entered_) lib::CutGuard::Leave(handler_);
  }

 private:
  lib::Handler& handler_;
  bool entered_;
};

std::string_view View(const void* data, size_t size) {
  return {static_cast<const char*>(data), size};
}

beaver_recorder* Open(const char* name, const lib::CutGuard::Functions& functions, size_t log_bytes,
                      bool recovered = false) {
  if (name == nullptr || !lib::IsName(name)) {
    errno = EINVAL;
    return nullptr;
  }
  beaver::UniqueFd event(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  try {
    if (!event.valid()) return nullptr;
    auto log = log_bytes == 0 ? nullptr : std::make_unique<lib::RecordLog>(log_bytes);
    if (recovered) log->page().recovered = 1;
    return new beaver_recorder(name, functions, std::move(log), std::move(event));
  } catch (const std::system_error& error) {
    errno = error.code().value();
  } catch (const std::bad_alloc&) {
    errno = ENOMEM;
  }
  return nullptr;
}

int64_t Put(beaver_map& map, std::string_view key, lib::CounterSet::Update update, int64_t amount) {
  const UpdateScope scope(*map.owner);
  return map.owner->counter_set.Put(map, key, update, amount);
}

}  // namespace

beaver_recorder* beaver_open(const char* name, beaver_save_fn save, void* context) {
  return beaver_open_with_load(name, save, nullptr, context);
}

beaver_recorder* beaver_open_with_load(const char* name, beaver_save_fn save, beaver_load_fn load,
                                       void* context) {
  return Open(name, {save, load, context}, 0);
}

beaver_recorder* beaver_open_with_log(const char* name, beaver_save_fn save, beaver_load_fn load,
                                      beaver_apply_fn apply, void* context, size_t spool_bytes,
                                      int recovered) {
  constexpr size_t kDefaultSpool = 64 << 20;
  if (spool_bytes == 0) spool_bytes = kDefaultSpool;
  if (apply == nullptr || (save == nullptr) != (load == nullptr) || spool_bytes < 4096 ||
      spool_bytes > UINT32_MAX) {
    errno = EINVAL;
    return nullptr;
  }
  return Open(name, {save, load, context, apply}, spool_bytes, recovered != 0);
}

void beaver_close(beaver_recorder* recorder) { delete recorder; }

void beaver_enter(beaver_recorder* recorder) {
  recorder->guard.Enter(recorder->guard.handlers().Mine());
}

void beaver_leave(beaver_recorder* recorder) {
  lib::CutGuard::Leave(recorder->guard.handlers().Mine());
}

unsigned beaver_suspend(beaver_recorder* recorder) {
  lib::Handler& handler = recorder->guard.handlers().Mine();
  if (handler.saving) return 0;
  handler.MarkOutside();
  return std::exchange(handler.depth, 0);
}

void beaver_resume(beaver_recorder* recorder, unsigned depth) {
  if (depth == 0) return;
  lib::Handler& handler = recorder->guard.handlers().Mine();
  recorder->guard.Enter(handler);
  handler.depth += depth - 1;
}

void beaver_append(beaver_recorder* recorder, const void* record, size_t size) {
  if (!recorder->log) return;
  const UpdateScope scope(*recorder);
  if (recorder->guard.handlers().Mine().saving) return;
  if (recorder->guard.NoteUpdate()) {
    recorder->log->page().forked = 1;
  } else {
    recorder->log->Append(View(record, size));
  }
}

int beaver_is_standby(beaver_recorder* recorder) { return recorder->link.is_standby() ? 1 : 0; }

int beaver_attached(beaver_recorder* recorder, char name[64]) {
  const std::string backend = recorder->link.Backend();
  if (name != nullptr) name[backend.copy(name, 63)] = '\0';
  return backend.empty() ? 0 : 1;
}

int beaver_write(beaver_writer* writer, const void* data, size_t size) {
  return writer->Write(View(data, size)) ? 0 : -1;
}

void beaver_fail(beaver_writer* writer, const char* reason) {
  writer->Fail(std::string("its save function failed: ") + (reason != nullptr ? reason : ""));
}

int64_t beaver_read(beaver_reader* reader, void* data, size_t size) {
  return reader->Read(data, size);
}

void beaver_fail_load(beaver_reader* reader, const char* reason) {
  reader->Fail(std::string("its load function failed: ") + (reason != nullptr ? reason : ""));
}

beaver_counter* beaver_counter_open(beaver_recorder* recorder, const char* name) {
  return name == nullptr ? nullptr : recorder->counter_set.OpenCounter(name);
}

void beaver_counter_add(beaver_counter* counter, int64_t amount) {
  const UpdateScope scope(*counter->owner);
  counter->owner->counter_set.Add(*counter, amount);
}

int64_t beaver_counter_get(const beaver_counter* counter) {
  return counter->live.load(std::memory_order_relaxed);
}

beaver_map* beaver_map_open(beaver_recorder* recorder, const char* name) {
  return name == nullptr ? nullptr : recorder->counter_set.OpenMap(name);
}

int64_t beaver_map_add(beaver_map* map, const void* key, size_t key_size, int64_t amount) {
  return Put(*map, View(key, key_size), lib::CounterSet::Update::kAdd, amount);
}

void beaver_map_set(beaver_map* map, const void* key, size_t key_size, int64_t value) {
  Put(*map, View(key, key_size), lib::CounterSet::Update::kSet, value);
}

void beaver_map_erase(beaver_map* map, const void* key, size_t key_size) {
  const UpdateScope scope(*map->owner);
  map->owner->counter_set.Erase(*map, View(key, key_size));
}

int beaver_map_get(beaver_map* map, const void* key, size_t key_size, int64_t* value) {
  const std::lock_guard lock(map->mutex);
  const auto found = map->live.find(View(key, key_size));
  if (found == map->live.end()) return 0;
  *value = found->second;
  return 1;
}

void beaver_count_sent(beaver_recorder* recorder, const char* peer, int64_t amount) {
  Put(recorder->counter_set.sent(), peer, lib::CounterSet::Update::kAdd, amount);
}

void beaver_count_received(beaver_recorder* recorder, const char* peer, int64_t amount) {
  Put(recorder->counter_set.received(), peer, lib::CounterSet::Update::kAdd, amount);
}
