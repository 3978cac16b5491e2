#pragma once

#include <set>
#include <string>

#include "common/address.h"
#include "proto/ids.h"

namespace beaver::backend {

// The controller's request that some recorders be ready for one id.
struct Order {
  Endpoint controller;
  GroupId group;
  std::string group_name;
  SnapshotId sid;
  std::set<std::string> recorders;
};

}  // namespace beaver::backend
