#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace beaver::backend {

enum class XdpMode : uint8_t { kAuto, kNative, kGeneric };

// The devices that the operator has named.
struct DeviceChoice {
  std::vector<std::string> named;
  std::vector<std::string> ignored;  // Shell patterns.
};

}  // namespace beaver::backend
