// Collects garbage in a store for serverless functions. Each backend counts the references that it
// has given out. A function hands an object on: the next one takes a reference, at any backend, and
// only then does the first drop its own. A cut with the drop but not the take shows a live object
// with no reference.

#include <mutex>
#include <set>

#include "tools/examples/example.h"

namespace example {
namespace {

constexpr int kJobs = 8;
constexpr int kHandovers = 50;

int64_t CountReference(const Request& request, const Update& update) {
  update([&](State& state) {
    if (request.verb == "free") {
      state.erase(request.key);
    } else {
      state[request.key] += request.verb == "get" ? 1 : -1;
    }
  });
  return 0;
}

// What the functions themselves know.
class Objects {
 public:
  // One object's life, from function to function.
  void RunJob(Client& client) {
    const std::string object = Make();
    int holder = client.Random(kBackends);
    client.Call(holder, {"get", object});
    for (int i = 0; i < kHandovers; ++i) {
      const int next = client.Random(kBackends);
      client.Call(next, {"get", object});
      client.Call(std::exchange(holder, next), {"deref", object});
    }
    Abandon(object);
    client.Call(holder, {"deref", object});
  }

  bool InUse(const std::string& object) {
    const std::lock_guard lock(mutex_);
    return in_use_.contains(object);
  }

  size_t made() const { return made_; }

 private:
  std::string Make() {
    const std::lock_guard lock(mutex_);
    return *in_use_.insert(std::to_string(++made_)).first;
  }

  void Abandon(const std::string& object) {
    const std::lock_guard lock(mutex_);
    in_use_.erase(object);
  }

  std::mutex mutex_;
  std::set<std::string> in_use_;
  std::atomic<size_t> made_ = 0;
};

bool RunCollector() {
  fmt::print("{} jobs at a time, each handing its object on {} times.\n\n", kJobs, kHandovers);
  constexpr const char* kRow = "{:<9} {:>8} {:>21} {:>23} {:>5}\n";
  fmt::print(kRow, "METHOD", "OBJECTS", "COLLECTED AS GARBAGE", "COLLECTED WHILE IN USE", "LEFT");
  std::map<Method, int64_t> mistakes;
  for (const Method method : kMethods) {
    Objects objects;
    Crowd crowd(kJobs, [&](Client& client, int) { objects.RunJob(client); });
    const Client collector;
    std::set<std::string> collected;
    size_t too_soon = 0;
    Observe(method, [&](const Cut& cut, int count) {
      for (const auto& [object, references] : Total(cut)) {
        if (references > 0 || !collected.insert(object).second) continue;
        too_soon += objects.InUse(object) ? 1 : 0;
        for (int backend = 0; backend < kBackends; ++backend)
          collector.Call(backend, {"free", object});
      }
      if (count == kSnapshots) crowd.Disperse();
      return !crowd.gone() || (collected.size() < objects.made() && count < 2 * kSnapshots);
    });
    const size_t left = objects.made() - collected.size();
    fmt::print(kRow, Name(method), objects.made(), collected.size() - too_soon, too_soon, left);
    mistakes[method] = static_cast<int64_t>(too_soon + left);
  }
  fmt::print("\n");
  return Conclude(mistakes);
}

}  // namespace

Example GarbageCollection() { return {CountReference, RunCollector}; }

}  // namespace example
