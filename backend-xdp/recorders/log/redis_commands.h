// The commands in a replication stream.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/status.h"

namespace beaver::backend {

using CommandWords = std::vector<std::string_view>;

// Takes the first command off `rest`. False if it is not whole yet.
StatusOr<bool> TakeRedisCommand(std::string_view& rest, CommandWords& command);

// A standby's cluster node is a master, and would expire keys by its own clock: before the command
// arrives that kept one alive. So their times are put off by this many milliseconds until
// promotion.
inline constexpr uint64_t kExpiryShift = uint64_t{1} << 50;
inline uint64_t ShiftExpiry(uint64_t time) {
  return time < kExpiryShift ? time + kExpiryShift : time;
}

// Appends the command as a client must send it to such a node. False if it is left out.
StatusOr<bool> AppendForReplay(CommandWords command, std::string& out);

}  // namespace beaver::backend
