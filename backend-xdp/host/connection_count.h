#pragma once

#include <set>

#include "backend-xdp/config/host_plan.h"
#include "common/threads.h"

namespace beaver::backend {

// Counts the TCP connections that the group's services have on this host, and those that DNAT
// passes on. It reads the kernel's tables, on a thread of its own: each second, or less often if
// that would take over a fiftieth of its time. Thread-safe.
class ConnectionCounter {
 public:
  // With no plan, it rests.
  void Set(const std::optional<HostPlan>& plan);
  // Empty until it is known for the latest services.
  std::optional<uint64_t> count() const;

 private:
  // Where the kernel sees clients' connections end.
  struct Ends {
    bool operator==(const Ends&) const = default;
    bool Match(const Endpoint& local) const;

    IpAddress own;
    std::set<Endpoint> ports;
    std::vector<ServiceKey> ranges;
  };

  void Count();

  mutable absl::Mutex mutex_;
  std::optional<Ends> ends_ ABSL_GUARDED_BY(mutex_);
  std::optional<uint64_t> count_ ABSL_GUARDED_BY(mutex_);
  SteadyClock::time_point next_;  // These two belong to the thread.
  std::set<Endpoint> own_clients_;
  PeriodicThread thread_{1s, [this] { Count(); }};
};

}  // namespace beaver::backend
