// Authenticates control datagrams. docs/security.md gives the trailer's bytes.
#pragma once

#include <absl/synchronization/mutex.h>

#include <map>
#include <string>

#include "proto/wire/datagram.h"

namespace beaver {

// The key that each member shares with the controller for one stream. A member with no key here
// exchanges plain datagrams. Thread-safe.
class DatagramKeys {
 public:
  static constexpr size_t kKeySize = 32;
  static constexpr size_t kTrailerSize = 24;

  static std::string NewKey();

  // An empty key removes it. A key must never be set twice, as its numbers start again.
  void Set(Incarnation member, std::string key);

  void Seal(Incarnation member, std::vector<uint8_t>& bytes);
  // Passes each sealed datagram once at most.
  std::optional<DatagramDrop> Open(Incarnation member, std::span<const uint8_t> bytes);

 private:
  struct Link {
    std::string key;
    uint64_t sent = 0;
    uint64_t highest = 0;
    uint64_t seen = 1;  // Bit n stands for the number `highest` - n.
  };

  absl::Mutex mutex_;
  std::map<Incarnation, Link> links_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beaver
