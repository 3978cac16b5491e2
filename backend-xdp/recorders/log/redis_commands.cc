#include "backend-xdp/recorders/log/redis_commands.h"

#include <absl/strings/ascii.h>

#include "backend-xdp/recipes/redis/client.h"
#include "common/numbers.h"

namespace beaver::backend {
namespace {

Status NotACommand() {
  return Error(StatusCode::kDataLoss, "the stream holds something that is no Redis command");
}

// As in "*3" or "$5", with its line's end. Nothing if it is not whole yet.
StatusOr<std::optional<uint64_t>> TakeCount(std::string_view& rest, char mark) {
  constexpr size_t kLongestCount = 16;
  const size_t end = rest.substr(0, kLongestCount).find("\r\n");
  if (end == std::string_view::npos && rest.size() < kLongestCount) return std::nullopt;
  const auto count = end != std::string_view::npos && rest.front() == mark
                         ? ParseUnsigned(rest.substr(1, end - 1))
                         : std::nullopt;
  if (!count) return NotACommand();
  rest.remove_prefix(end + 2);
  return count;
}

std::string UpperCase(std::string_view word) {
  return absl::AsciiStrToUpper({word.data(), word.size()});
}

// Redis turns every relative time into one of these.
std::optional<size_t> FindExpiry(const std::string& name, const CommandWords& command) {
  if (command.size() < 3) return std::nullopt;
  if (name == "PEXPIREAT" || (name.starts_with("RESTORE") && command[2] != "0")) return 2;
  for (size_t i = 3; name == "SET" && i + 1 < command.size(); ++i) {
    if (UpperCase(command[i]) == "PXAT") return i + 1;
  }
  return std::nullopt;
}

}  // namespace

StatusOr<bool> TakeRedisCommand(std::string_view& rest, CommandWords& command) {
  std::string_view unread = rest;
  command.clear();
  ASSIGN_OR_RETURN(const std::optional<uint64_t> words, TakeCount(unread, '*'));
  if (!words) return false;
  if (*words == 0) return NotACommand();
  while (command.size() < *words) {
    ASSIGN_OR_RETURN(const std::optional<uint64_t> size, TakeCount(unread, '$'));
    if (!size || unread.size() < *size + 2) return false;
    command.push_back(unread.substr(0, *size));
    unread.remove_prefix(*size + 2);
  }
  rest = unread;
  return true;
}

// No client is there to see half of a transaction, and a cluster would refuse one across slots.
StatusOr<bool> AppendForReplay(CommandWords command, std::string& out) {
  const std::string name = UpperCase(command.front());
  if (name == "PING" || name == "REPLCONF" || name == "SELECT" || name == "MULTI" || name == "EXEC")
    return false;
  if (name == "HPEXPIREAT" || name == "HSETEX")
    return Failure("a standby cluster cannot follow hash fields that expire");
  std::string shifted;
  if (const std::optional<size_t> word = FindExpiry(name, command)) {
    if (const auto time = ParseUnsigned(command[*word]))
      command[*word] = shifted = std::to_string(ShiftExpiry(*time));
  }
  recipes::EncodeCommand(command, out);
  return true;
}

}  // namespace beaver::backend
