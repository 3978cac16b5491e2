#pragma once

#include <unistd.h>

#include <cerrno>
#include <string>

// Gives a load function what the save function wrote.
struct beaver_reader {
  // As many as there are, up to `size`. Negative on an error.
  ssize_t Read(void* data, size_t size) {
    size_t filled = 0;
    while (filled < size) {
      const ssize_t more =
          TEMP_FAILURE_RETRY(read(file, static_cast<char*>(data) + filled, size - filled));
      if (more == 0) break;
      if (more < 0) {
        Fail("cannot read the state");
        return -1;
      }
      filled += more;
    }
    return static_cast<ssize_t>(filled);
  }

  void Fail(const std::string& reason) {
    if (error.empty()) error = reason;
  }

  int file = -1;
  std::string error;
};
