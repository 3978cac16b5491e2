// libbeaver for C++17 and later. beaver.h states the rules.
#pragma once

#include <beaver/beaver.h>

#include <cerrno>
#include <functional>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <system_error>
#include <utility>

namespace beaver {

class Writer {
 public:
  explicit Writer(beaver_writer* writer) : writer_(writer) {}

  // After an error the snapshot fails, so the result serves only to stop early.
  bool Write(std::string_view bytes) { return beaver_write(writer_, bytes.data(), bytes.size()) == 0; }

 private:
  beaver_writer* writer_;
};

class Reader {
 public:
  explicit Reader(beaver_reader* reader) : reader_(reader) {}

  // Up to `size` bytes, and fewer only at the end.
  std::string Read(size_t size) {
    std::string bytes(size, '\0');
    const int64_t filled = beaver_read(reader_, bytes.data(), size);
    if (filled < 0) throw std::runtime_error("cannot read the state");
    bytes.resize(static_cast<size_t>(filled));
    return bytes;
  }

  std::string ReadAll() {
    std::string all;
    for (std::string part; !(part = Read(65536)).empty();) all += part;
    return all;
  }

 private:
  beaver_reader* reader_;
};

// Counter and Map are handles: cheap to copy, and valid as long as their Recorder.
class Counter {
 public:
  explicit Counter(beaver_counter* counter) : counter_(counter) {}

  void Add(int64_t amount = 1) const { beaver_counter_add(counter_, amount); }
  int64_t Get() const { return beaver_counter_get(counter_); }

 private:
  beaver_counter* counter_;
};

class Map {
 public:
  explicit Map(beaver_map* map) : map_(map) {}

  int64_t Add(std::string_view key, int64_t amount) const { return beaver_map_add(map_, key.data(), key.size(), amount); }
  void Set(std::string_view key, int64_t value) const { beaver_map_set(map_, key.data(), key.size(), value); }
  void Erase(std::string_view key) const { beaver_map_erase(map_, key.data(), key.size()); }
  std::optional<int64_t> Get(std::string_view key) const {
    int64_t value = 0;
    if (beaver_map_get(map_, key.data(), key.size(), &value) == 0) return std::nullopt;
    return value;
  }

 private:
  beaver_map* map_;
};

class Recorder {
 public:
  // An exception from it fails the snapshot, with its message.
  using SaveFunction = std::function<void(Writer&)>;
  // An exception from it fails the restore, with its message.
  using LoadFunction = std::function<void(Reader&)>;

  explicit Recorder(const std::string& name, SaveFunction save = nullptr, LoadFunction load = nullptr)
      : save_(std::move(save)),
        load_(std::move(load)),
        recorder_(beaver_open_with_load(name.c_str(), save_ ? Save : nullptr, load_ ? Load : nullptr, this)) {
    if (recorder_ == nullptr) throw std::system_error(errno, std::generic_category(), "beaver recorder " + name);
  }

  // For a standby site. An exception from `apply` has the state loaded anew.
  struct Log {
    std::function<void(std::string_view record)> apply;
    size_t spool_bytes = 0;
    bool recovered = false;
  };
  Recorder(const std::string& name, SaveFunction save, LoadFunction load, Log log)
      : save_(std::move(save)),
        load_(std::move(load)),
        apply_(std::move(log.apply)),
        recorder_(beaver_open_with_log(name.c_str(), save_ ? Save : nullptr, load_ ? Load : nullptr, apply_ ? Apply : nullptr, this,
                                       log.spool_bytes, log.recovered ? 1 : 0)) {
    if (recorder_ == nullptr) throw std::system_error(errno, std::generic_category(), "beaver recorder " + name);
  }
  Recorder(const Recorder&) = delete;
  Recorder& operator=(const Recorder&) = delete;
  ~Recorder() { beaver_close(recorder_); }

  Counter OpenCounter(const std::string& name) const { return Counter(Checked(beaver_counter_open(recorder_, name.c_str()), name)); }
  Map OpenMap(const std::string& name) const { return Map(Checked(beaver_map_open(recorder_, name.c_str()), name)); }

  void CountSent(const std::string& peer, int64_t amount = 1) const { beaver_count_sent(recorder_, peer.c_str(), amount); }
  void CountReceived(const std::string& peer, int64_t amount = 1) const { beaver_count_received(recorder_, peer.c_str(), amount); }

  void Append(std::string_view record) const { beaver_append(recorder_, record.data(), record.size()); }
  bool IsStandby() const { return beaver_is_standby(recorder_) != 0; }

  // This backend's name, while the agent is attached.
  std::optional<std::string> Backend() const {
    char name[64];
    if (beaver_attached(recorder_, name) == 0) return std::nullopt;
    return name;
  }

  beaver_recorder* get() const { return recorder_; }

 private:
  template <typename T>
  static T* Checked(T* object, const std::string& name) {
    if (object == nullptr) throw std::invalid_argument("beaver: a bad name, or one too many: " + name);
    return object;
  }

  static int Save(beaver_writer* raw, void* self) {
    try {
      Writer writer(raw);
      static_cast<Recorder*>(self)->save_(writer);
      return 0;
    } catch (const std::exception& error) {
      beaver_fail(raw, error.what());
    } catch (...) {
      beaver_fail(raw, "an exception of an unknown type");
    }
    return -1;
  }

  static int Load(beaver_reader* raw, void* self) {
    try {
      Reader reader(raw);
      static_cast<Recorder*>(self)->load_(reader);
      return 0;
    } catch (const std::exception& error) {
      beaver_fail_load(raw, error.what());
    } catch (...) {
      beaver_fail_load(raw, "an exception of an unknown type");
    }
    return -1;
  }

  static int Apply(const void* record, size_t size, void* self) {
    try {
      static_cast<Recorder*>(self)->apply_({static_cast<const char*>(record), size});
      return 0;
    } catch (...) {
      return -1;
    }
  }

  SaveFunction save_;
  LoadFunction load_;
  std::function<void(std::string_view)> apply_;
  beaver_recorder* recorder_;
};

// Hold one from just after a receive until the state has been changed.
class Guard {
 public:
  explicit Guard(const Recorder& recorder) : recorder_(recorder.get()) { beaver_enter(recorder_); }
  Guard(const Guard&) = delete;
  Guard& operator=(const Guard&) = delete;
  ~Guard() { beaver_leave(recorder_); }

 private:
  beaver_recorder* recorder_;
};

// Within a Guard, hold one around a call to another process.
class Suspension {
 public:
  explicit Suspension(const Recorder& recorder) : recorder_(recorder.get()), depth_(beaver_suspend(recorder_)) {}
  Suspension(const Suspension&) = delete;
  Suspension& operator=(const Suspension&) = delete;
  ~Suspension() { beaver_resume(recorder_, depth_); }

 private:
  beaver_recorder* recorder_;
  unsigned depth_;
};

}  // namespace beaver
