// What a command says to the user, and asks.
#pragma once

#include <absl/strings/ascii.h>
#include <unistd.h>

#include <iostream>
#include <string>

#include "common/files.h"

namespace beaver::ctl {

inline Status Show(const std::string& text) { return WriteAll(STDOUT_FILENO, text, "the output"); }

// Anything but "y" or "yes" on standard input is a no.
inline bool UserAgrees(std::string_view question) {
  fmt::print(stderr, "\n{} [y/N] ", question);
  std::string answer;
  std::getline(std::cin, answer);
  answer = absl::AsciiStrToLower(absl::StripAsciiWhitespace(answer));
  return answer == "y" || answer == "yes";
}

inline Status NotAgreed() {
  return Failure("nothing was changed, as the answer was not yes; --yes leaves out the question");
}

}  // namespace beaver::ctl
