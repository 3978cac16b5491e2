// Invariants. They are checked in every build: a daemon that has broken one must not go on, as it
// could accept a wrong snapshot. Bad input is never a broken invariant, and gets a Status.
#pragma once

#include <cstdio>
#include <cstdlib>

namespace beaver {

[[noreturn]] inline void BreakInvariant(const char* condition, const char* file, int line) {
  std::fprintf(stderr, "%s:%d: a bug in Beaver: %s does not hold\n", file, line, condition);
  std::abort();
}

}  // namespace beaver

#define BEAVER_CHECK(condition) \
  ((condition) ? void() : ::beaver::BreakInvariant(#condition, __FILE_NAME__, __LINE__))
