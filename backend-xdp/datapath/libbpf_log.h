#pragma once

#include <string>

#include "common/status.h"

namespace beaver::backend {

// libbpf returns only an error number, and prints the kernel's reason. While this exists, it keeps
// the warnings that libbpf prints on this thread. With SPDLOG_LEVEL=debug, all of it is shown too.
class LibbpfLog {
 public:
  LibbpfLog();
  LibbpfLog(const LibbpfLog&) = delete;
  LibbpfLog& operator=(const LibbpfLog&) = delete;
  ~LibbpfLog();

  // Why the programs did not load, in the verifier's words if it refused one.
  Status LoadError(int error_number) const;

  // What the kernel said of the last netlink request that it refused, or else the error's name.
  std::string KernelReason(int error_number) const;

 private:
  mutable std::string text_;
};

}  // namespace beaver::backend
