#pragma once

#include <string>
#include <vector>

#include "beaver/v1/services.pb.h"

namespace beaver::controller {

// One line per difference, for people. Order within a list is no difference.
std::vector<std::string> DescribeChanges(const v1::Services& before, const v1::Services& after);

}  // namespace beaver::controller
