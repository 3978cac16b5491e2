// Which of a group's backends a service has.
#pragma once

#include <algorithm>

#include "beaver/v1/services.pb.h"

namespace beaver {

inline bool NamesBackends(const v1::Service& service) {
  return !service.backends().empty() || !service.backup().empty();
}

// Whether its pool can differ from the group's.
inline bool HasOwnPool(const v1::Service& service) {
  return NamesBackends(service) || !service.health().empty();
}

inline bool IsBackupOf(const v1::Service& service, const std::string& backend) {
  return std::ranges::count(service.backup(), backend) != 0;
}

// As a backup too. `backend` is one of the group's.
inline bool IsBackendOf(const v1::Service& service, const std::string& backend) {
  return service.backends().empty() || std::ranges::count(service.backends(), backend) != 0 ||
         IsBackupOf(service, backend);
}

}  // namespace beaver
