// The counters and maps. Each has a live value for the program, and a saved value that trails it.
// Updates are also noted in the current Changes; a cut swaps that for an empty one, and the
// background thread then folds it into the saved values.
#pragma once

#include <array>
#include <atomic>
#include <deque>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>

#include "backend-xdp/libbeaver/wire.h"

struct beaver_recorder;

struct beaver_counter {
  beaver_recorder* owner;
  size_t index;
  std::string name;
  std::atomic<int64_t> live = 0;
  int64_t saved = 0;
};

struct beaver_map {
  using Values = std::map<std::string, int64_t, std::less<>>;

  beaver_recorder* owner;
  size_t index;
  std::string name;
  beaver::wire::CounterRecord::Kind kind;
  std::mutex mutex;  // For `live`, and this map's part of the current Changes.
  Values live;
  Values saved;
};

namespace beaver::lib {

bool IsName(std::string_view text);

class CounterSet {
 public:
  static constexpr size_t kMaxCounters = 1024;
  static constexpr size_t kMaxMaps = 64;

  struct Changes {
    struct Entry {
      std::optional<int64_t> value;  // Empty if it was erased.
      bool existed = false;          // At the previous cut.
    };

    std::array<std::atomic<int64_t>, kMaxCounters> added{};
    std::array<std::map<std::string, Entry, std::less<>>, kMaxMaps> entries;
  };

  enum class Update : uint8_t { kAdd, kSet };

  explicit CounterSet(beaver_recorder* owner);

  // Null for a bad name, or past the limit.
  beaver_counter* OpenCounter(std::string_view name);
  beaver_map* OpenMap(std::string_view name);
  beaver_map& sent() const { return *sent_; }
  beaver_map& received() const { return *received_; }

  // These need the guard.
  void Add(beaver_counter& counter, int64_t amount);
  int64_t Put(beaver_map& map, std::string_view key, Update update, int64_t amount);
  void Erase(beaver_map& map, std::string_view key);

  // This needs every thread to be outside the guard.
  std::unique_ptr<Changes> Swap();

  // For one thread, in the order of the swaps. Returns the saved values, as counter records.
  std::string Fold(std::unique_ptr<Changes> changes);

  // For that same thread, with every other outside the guard, and no swap left to fold. Gives all
  // counters and maps the values of the records. False if those do not fit.
  bool Replace(std::string_view records);

 private:
  beaver_map* NewMap(std::string_view name, wire::CounterRecord::Kind kind);

  beaver_recorder* owner_;
  std::unique_ptr<Changes> current_ = std::make_unique<Changes>();
  std::mutex mutex_;  // For the three below.
  std::unique_ptr<Changes> spare_ = std::make_unique<Changes>();
  std::deque<beaver_counter> counters_;
  std::deque<beaver_map> maps_;
  beaver_map* sent_;
  beaver_map* received_;
};

}  // namespace beaver::lib
