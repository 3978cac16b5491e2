#include "controller/store/retention.h"

#include <map>

namespace beaver::controller {

std::vector<int64_t> Retention::Expired(const std::vector<Candidate>& newest_first,
                                        WallTime now) const {
  std::vector<int64_t> expired;
  std::map<std::pair<std::string, bool>, size_t> newer;
  std::vector<const Candidate*> if_room;
  uint64_t used = 0;
  for (const Candidate& candidate : newest_first) {
    const size_t rank = newer[{candidate.group, candidate.accepted}]++;
    if (candidate.accepted && rank == 0) {
      used += candidate.stored_bytes;
    } else if (rank >= (candidate.accepted ? count : kRejectedCount) ||
               (age && now - candidate.time > *age)) {
      expired.push_back(candidate.number);
    } else if (candidate.accepted) {
      if_room.push_back(&candidate);
    }
  }
  for (const Candidate* candidate : if_room) {
    used += candidate->stored_bytes;
    if (used > size) expired.push_back(candidate->number);
  }
  return expired;
}

}  // namespace beaver::controller
