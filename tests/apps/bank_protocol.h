// What the test bank's servers and its outside client say to each other.
#pragma once

#include <cstdint>

namespace bank {

inline constexpr uint16_t kPort = 9200;
inline constexpr int64_t kOpeningBalance = 1'000'000;  // Of each process.

// One transfer. A stream makes them one after another, numbered from 1.
struct Request {
  enum Verb : int32_t { kWithdraw, kDeposit, kRelay };

  Verb verb;
  int32_t stream;
  int64_t number;
  char channel[16];  // What the receiver counts it under.
};

inline int64_t Amount(int64_t number) { return 1 + number % 97; }

// Each backend has two processes, each with a stream of both of these kinds.
inline int DirectStream(int backend, int process) { return 4 * backend + 2 * process; }
inline int VipStream(int backend, int process) { return DirectStream(backend, process) + 1; }
inline constexpr int kOutsideStream = 100;
inline constexpr int kRelayStream = 101;

}  // namespace bank
