#include "ratelimit/types.h"

namespace beaver::ratelimit {

LimitId IdOf(const v1::Limit& limit) {
  return LimitId(StableHash(limit.name(), limit.kind() * 2 + (limit.per_client() ? 1 : 0)));
}

uint64_t StableHash(std::string_view bytes, uint64_t seed) {
  for (const char byte : bytes) seed = StableHash(uint64_t{static_cast<uint8_t>(byte)}, seed);
  return seed;
}

uint64_t StableHash(uint64_t number, uint64_t seed) {
  constexpr uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;
  uint64_t hash = (number + 1) * kGoldenRatio + seed;
  for (int round = 0; round < 2; ++round) hash = (hash ^ hash >> 31) * kGoldenRatio;
  return hash ^ hash >> 29;
}

}  // namespace beaver::ratelimit
