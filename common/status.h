// Errors are absl::Status values whose message is one line, fit to show to an operator.
#pragma once

#include <absl/status/status.h>
#include <absl/status/statusor.h>
#include <fmt/core.h>

#include <cerrno>
#include <string>
#include <string_view>
#include <utility>

namespace beaver {

using absl::OkStatus;
using absl::Status;
using absl::StatusCode;
using absl::StatusOr;

template <typename... Args>
Status Error(StatusCode code, fmt::format_string<Args...> format, Args&&... args) {
  return {code, fmt::format(format, std::forward<Args>(args)...)};
}

// The input is wrong.
template <typename... Args>
Status Invalid(fmt::format_string<Args...> format, Args&&... args) {
  return Error(StatusCode::kInvalidArgument, format, std::forward<Args>(args)...);
}

// The input is fine, but the system is in no state to act on it.
template <typename... Args>
Status Failure(fmt::format_string<Args...> format, Args&&... args) {
  return Error(StatusCode::kFailedPrecondition, format, std::forward<Args>(args)...);
}

// "what: No such file or directory".
Status SystemError(int error_number, std::string_view what);

// The same, for the current errno.
template <typename... Args>
Status ErrnoError(fmt::format_string<Args...> format, Args&&... args) {
  const int error_number = errno;
  return SystemError(error_number, fmt::format(format, std::forward<Args>(args)...));
}

inline std::string Message(const Status& status) { return std::string(status.message()); }

// Puts untrusted text in quotes for a message: shortened, and with only printable ASCII left as is.
std::string Quoted(std::string_view text);

}  // namespace beaver

#define RETURN_IF_ERROR(expression)                                             \
  do {                                                                          \
    if (::absl::Status returned_status = (expression); !returned_status.ok()) { \
      return returned_status;                                                   \
    }                                                                           \
  } while (false)

#define BEAVER_PASTE_NOW(a, b) a##b
#define BEAVER_PASTE(a, b) BEAVER_PASTE_NOW(a, b)
// NOLINTBEGIN(bugprone-macro-parentheses): `target` may be a declaration.
#define BEAVER_ASSIGN_OR_RETURN(result, target, expression) \
  auto result = (expression);                               \
  if (!result.ok()) return result.status();                 \
  target = *std::move(result)
// NOLINTEND(bugprone-macro-parentheses)
#define ASSIGN_OR_RETURN(target, expression) \
  BEAVER_ASSIGN_OR_RETURN(BEAVER_PASTE(result_, __COUNTER__), target, expression)
