// The memory in which a program keeps its log. The program owns it, so the log outlasts an agent,
// which only reads it. Its records follow at kLogRingOffset, in a ring: each is its size in four
// bytes, little-endian, and then its bytes.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>

namespace beaver::wire {

inline constexpr const char* kLogSocketSuffix = ".log";
inline constexpr size_t kLogRingOffset = 256 << 10;

// Where the log stood when the guard passed the ids from `first` to `last`.
struct GuardCut {
  std::atomic<uint64_t> first;
  std::atomic<uint64_t> last;
  std::atomic<uint64_t> history;  // Zero if a handler spoiled the cut.
  std::atomic<uint64_t> offset;
  std::atomic<int64_t> time;  // In nanoseconds since 1970.
};

struct LogPage {
  std::atomic<uint64_t> origin;     // Random, for this run of the program.
  std::atomic<uint64_t> history;    // Random, and new whenever the state is replaced.
  std::atomic<uint64_t> recovered;  // The program says that it started with its data.
  std::atomic<uint64_t> forked;     // A child has changed the state.
  std::atomic<uint64_t> spoiled;    // The id that a nested guard last met.
  std::atomic<uint64_t> cut_count;
  // At a standby: the place that the state is at. The copy is zero if it is at none.
  std::atomic<uint64_t> applied_copy;
  std::atomic<uint64_t> applied_offset;

  // Threads in the guard. While there is none, the agent can note a cut without waking the program.
  alignas(64) std::atomic<uint64_t> inside;
  std::atomic<uint64_t> overwriting;  // Where the record that is being written will end.
  std::atomic<uint64_t> end;

  alignas(64) std::array<GuardCut, 4096> cuts;  // A ring, by `cut_count`.
};
static_assert(sizeof(LogPage) <= kLogRingOffset);

// A copy is what the save function wrote, then the counter records, and then this.
struct CopyTrailer {
  uint64_t counter_bytes;
  uint64_t history;
  uint64_t offset;
  uint64_t version = 1;
};

}  // namespace beaver::wire
