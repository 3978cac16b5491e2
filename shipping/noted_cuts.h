#pragma once

#include <deque>
#include <vector>

#include "common/clock.h"
#include "proto/wire/ids.h"
#include "shipping/service.h"

namespace beaver::shipping {

// Where a primary's log stood for each of some ids.
struct NotedCut {
  IdRun ids;
  LogPosition position;
  Nanos time{};           // Since 1970.
  uint64_t handover = 0;  // The switchover that the backend was fenced for.
};

// Matches a shard's cuts with the controller's verdicts, which may come first, or never.
class NotedCuts {
 public:
  // Cuts must be in order. Each returns those parts of them that are now known to be accepted.
  std::vector<NotedCut> Note(NotedCut cut);
  std::vector<NotedCut> Accept(IdRun accepted);

 private:
  std::deque<NotedCut> waiting_;
  IdRun accepted_;
};

}  // namespace beaver::shipping
