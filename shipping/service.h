// What shipping needs of a shard's service: a log at the primary, and a way to apply it at the
// standby.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>

#include "beaver/v1/shipping.pb.h"
#include "common/files.h"

namespace beaver::shipping {

// A place in a log. Two logs with one history have the same bytes at the same offsets.
struct LogPosition {
  bool operator==(const LogPosition&) const = default;

  std::string history;
  uint64_t offset = 0;
};

// The service's whole state, as of a place in its log.
struct StateAt {
  LogPosition position;
  UniqueFd file;
};

// Called several times a second during a long wait. An error ends the wait.
using Pulse = std::function<Status()>;

// Its calls block, and come from one thread. It never makes the service wait for the standby.
class LogSource {
 public:
  struct Description {
    std::string layout;
    v1::CopyOffer offer;
  };

  virtual ~LogSource() = default;

  virtual StatusOr<Description> Describe() = 0;
  // Whether Read can go on from there.
  virtual StatusOr<bool> Resume(const LogPosition& position) = 0;
  // Read can then go on from the copy.
  virtual StatusOr<StateAt> TakeCopy(const Pulse& pulse) = 0;
  // What there is, up to `most` bytes. It moves `position` on, and may rename its history.
  virtual StatusOr<std::string> Read(LogPosition& position, size_t most) = 0;
  virtual uint64_t items() { return 0; }
};

// A place in what a standby has stored. Each full copy has a number, and its own log.
struct Place {
  auto operator<=>(const Place&) const = default;

  uint64_t copy = 0;
  uint64_t offset = 0;
};

// Its calls block, and come from one thread. After an error, Attach comes next. DATA_LOSS means
// that the service will never take these bytes.
class LogTarget {
 public:
  // Ends a copy that has begun. It runs on another thread, while the log is applied again.
  using CopyFinisher = std::function<StatusOr<UniqueFd>(const std::stop_token&)>;

  virtual ~LogTarget() = default;

  // It changes nothing.
  virtual StatusOr<std::string> Layout() = 0;
  // After Layout. A service that cannot count its items has one, unless it is empty.
  virtual StatusOr<uint64_t> CountItems() = 0;
  // Takes charge of the service, and returns the place that its state is surely at, if any.
  virtual StatusOr<std::optional<Place>> Attach() = 0;
  // Replaces its whole state.
  virtual Status Load(const Place& place, UniqueFd state) = 0;
  // The next bytes of the log. They may end anywhere.
  virtual Status Apply(std::string_view bytes) = 0;
  // Returns once it has applied all that it was given, which ends at a cut.
  virtual Status Settle() = 0;
  // An error if it no longer holds what it did after Settle or Promote.
  virtual Status Check() = 0;
  // Of its state after Settle.
  virtual StatusOr<CopyFinisher> BeginCopy() = 0;
  // After Settle. It then takes writes from clients.
  virtual Status Promote() = 0;
};

// Makes one for the thread that `stop` belongs to. Its calls fail soon after a stop.
using SourceMaker = std::function<std::unique_ptr<LogSource>(const std::stop_token& stop)>;
using TargetMaker = std::function<std::unique_ptr<LogTarget>(const std::stop_token& stop)>;

// An unnamed file in `folder`, for a copy on its way.
StatusOr<UniqueFd> OpenScratchFile(const Path& folder);

}  // namespace beaver::shipping
