#pragma once

#include <string>
#include <vector>

#include "beaver/v1/services.pb.h"

namespace beaver::controller {

// One line per difference, for people. Order within a list is no difference.
std::vector<std::string> DescribeChanges(const v1::Services& before, const v1::Services& after);

// A change that is more often an accident than meant.
struct Loss {
  std::string what;  // Such as: removes group "web".
  bool total;        // Nothing takes its place, as when a file is cut short.
};

std::vector<Loss> FindLosses(const v1::Services& before, const v1::Services& after);

}  // namespace beaver::controller
