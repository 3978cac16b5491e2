// The control datagrams: those of a round, and those of a standby. docs/protocol.md gives the
// bytes.
#pragma once

#include <optional>
#include <span>
#include <string_view>
#include <variant>
#include <vector>

#include "common/address.h"
#include "common/clock.h"
#include "proto/wire/bypass.h"
#include "proto/wire/ids.h"

namespace beaver {

// The most ids that one INIT may schedule.
inline constexpr uint64_t kLongestRun = 1 << 16;

// When to switch to each id of a run, on the SLB's own clock.
struct Schedule {
  bool operator==(const Schedule&) const = default;
  SlbTime At(uint64_t position) const { return start + period * static_cast<int64_t>(position); }

  SlbTime start;
  Nanos period{};
};

struct Init {
  bool operator==(const Init&) const = default;

  std::optional<Schedule> schedule;  // If empty, switch on arrival.
};

struct Probe {
  bool operator==(const Probe&) const = default;
};

// A sample of the SLB's clock. It says nothing of a switch.
struct Receipt {
  bool operator==(const Receipt&) const = default;

  SlbTime received;  // The request had arrived by then.
  SlbTime answered;  // The answer had not left yet.
  // The kernel stamps an answer only as it leaves, so the next one brings that better time. The
  // earlier answer is known by its own `answered`. Both are zero if there is none.
  SlbTime previous_answered;
  SlbTime previous_left;
};

struct Ack {
  // On the SLB's clock, it first passed each id of the run between Earliest and Latest.
  struct Passing {
    bool operator==(const Passing&) const = default;
    SlbTime Earliest(uint64_t position) const {
      return std::min(schedule.At(position), overtaken.value_or(SlbTime::max()));
    }
    SlbTime Latest(uint64_t position) const { return std::max(schedule.At(position), published); }

    Schedule schedule;
    SlbTime published;
    std::optional<SlbTime> overtaken;  // A run of higher ids may have started then.
  };
  bool operator==(const Ack&) const = default;

  Receipt times;
  std::optional<Passing> passing;  // Empty if the SLB no longer knows.
};

struct Mark {
  bool operator==(const Mark&) const = default;
};

struct Bypass {
  bool operator==(const Bypass&) const = default;

  beaver_bypass kind = BEAVER_BYPASS_UNSTAMPED;
  Nanos age{};       // At least this much true time has passed since.
  IpAddress source;  // "::" if unknown.
};

struct Fin {
  bool operator==(const Fin&) const = default;

  std::optional<Bypass> last_bypass;
};

// To a primary's backend: every id of the run was accepted.
struct Accepted {
  bool operator==(const Accepted&) const = default;
};

// From a standby's backend: it has a cut on its disk for every id of the run.
struct Durable {
  bool operator==(const Durable&) const = default;

  SnapshotId applied;
  Nanos applied_time{};  // Of that cut, since 1970.
};

// To a standby's backend.
struct ApplyUpTo {
  bool operator==(const ApplyUpTo&) const = default;

  SnapshotId watermark;
  SnapshotId asks_about;  // If not zero, DURABLE is due for its latest cut up to this, and of all.
};

struct Datagram {
  // In the order of their types.
  using Body = std::variant<Init, Ack, Mark, Fin, Receipt, Probe, Accepted, Durable, ApplyUpTo>;

  bool operator==(const Datagram&) const = default;

  GroupId group;
  Generation generation;
  Incarnation member;  // The SLB or backend, whether it sends or receives.
  IdRun ids;
  Body body;
  uint64_t ticket = 0;  // Names one sending of an INIT or PROBE. Its answer quotes it.
};

// The clock sample in a RECEIPT or ACK. Null for any other.
const Receipt* TimesOf(const Datagram& datagram);
Receipt* TimesOf(Datagram& datagram);

// Why a datagram was dropped. Decode finds the first five; the recipient finds the others.
enum class DatagramDrop : uint8_t {
  kTruncated,
  kBadMagic,
  kUnknownVersion,
  kUnknownType,
  kBadField,
  kUnexpectedType,
  kUnknownGroup,
  kWrongIncarnation,
  kWrongGeneration,
  kUnreservedId,
  kScheduleFull,
  kBadMac,
  kReplayed,
  kCount,
};
std::string_view Name(DatagramDrop drop);

// For counters ("unstamped"), and for sentences ("an unstamped packet").
std::string_view BypassName(beaver_bypass kind);
std::string_view BypassDescription(beaver_bypass kind);

std::vector<uint8_t> Encode(const Datagram& datagram);
std::variant<Datagram, DatagramDrop> Decode(std::span<const uint8_t> bytes);

}  // namespace beaver
