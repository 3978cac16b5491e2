#pragma once

#include <bpf/bpf.h>

#include <string>

#include "common/unique_fd.h"

namespace beaver::backend {

inline bpf_prog_info ProgramInfo(int fd) {
  bpf_prog_info info{};
  uint32_t size = sizeof info;
  bpf_obj_get_info_by_fd(fd, &info, &size);
  return info;
}

// Empty if the program has gone.
inline std::string ProgramName(uint32_t id) {
  return ProgramInfo(UniqueFd(bpf_prog_get_fd_by_id(id)).get()).name;
}

}  // namespace beaver::backend
