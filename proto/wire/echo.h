// The datagram that "beaverctl calibrate" sends through a VIP, and a backend returns:
//
//   0-7    the sender's ticket       8-15   filled in: nanoseconds that the backend held it
//   16-23  filled in: a hash of the backend's name
//
// The answer is no larger than the request, so it cannot amplify. Answers are never answered.
#pragma once

#include <array>
#include <cstdint>

namespace beaver {

inline constexpr uint16_t kEchoPort = 7423;
inline constexpr size_t kEchoHeldOffset = 8;
inline constexpr size_t kEchoBackendOffset = 16;

using EchoBytes = std::array<uint8_t, 24>;

}  // namespace beaver
