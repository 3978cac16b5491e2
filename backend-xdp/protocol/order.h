#pragma once

#include <set>
#include <string>

#include "common/address.h"
#include "proto/wire/ids.h"

namespace beaver::backend {

// The controller's request that some recorders be ready for an id.
struct Order {
  IdRun ids() const { return {sid, continuous ? SnapshotId(UINT64_MAX) : sid}; }

  Endpoint controller;
  GroupId group;
  std::string group_name;
  SnapshotId sid;
  std::set<std::string> recorders;
  bool continuous = false;  // For every id from `sid` on.
  bool without_kernel = false;
  uint64_t log_stride = 0;
};

}  // namespace beaver::backend
