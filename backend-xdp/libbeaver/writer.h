#pragma once

#include <string>
#include <string_view>

#include "common/unique_fd.h"

// Takes a save function's output into a file with no name, which disappears when it is closed.
struct beaver_writer {
 public:
  bool Write(std::string_view bytes);
  void Fail(std::string_view reason);

  // The file. There is none after an error.
  beaver::UniqueFd Finish();
  const std::string& error() const { return error_; }

 private:
  void Flush(std::string_view bytes);

  beaver::UniqueFd file_;
  std::string buffer_;
  std::string error_;
};

namespace beaver::lib {

// False, with errno set, on an error.
bool WriteWhole(int fd, std::string_view bytes);

}  // namespace beaver::lib
