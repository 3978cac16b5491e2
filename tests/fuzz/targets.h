#pragma once

#include <cstdint>
#include <cstdlib>
#include <span>
#include <string>
#include <vector>

namespace beaver::fuzz {

using Input = std::span<const uint8_t>;

struct Target {
  void (*run)(Input input);
  std::vector<std::string> (*seeds)();
};

extern const Target kPacket;
extern const Target kDatagram;
extern const Target kConfig;
extern const Target kBackup;
extern const Target kGossip;
extern const Target kShipping;

inline void Require(bool condition) {
  if (!condition) std::abort();
}

}  // namespace beaver::fuzz
