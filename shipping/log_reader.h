#pragma once

#include <optional>

#include "shipping/log_store.h"

namespace beaver::shipping {

// Reads a stored log forwards. It keeps its file from one call to the next.
class LogReader {
 public:
  LogReader(const LogStore& store, const Place& start) : store_(store), place_(start) {}

  // At least one byte, and none from `end` on. The log must be durable up to there.
  StatusOr<std::string_view> Next(uint64_t end);

  const Place& place() const { return place_; }

 private:
  Status Refill();

  const LogStore& store_;
  Place place_;
  Path path_;
  std::optional<RecordReader> segment_;
  std::string batch_;
  std::string_view unread_;
};

}  // namespace beaver::shipping
