// The control datagrams: INIT, ACK, MARK and FIN. docs/protocol.md gives the bytes.
#pragma once

#include <optional>
#include <span>
#include <string_view>
#include <variant>
#include <vector>

#include "common/address.h"
#include "common/clock.h"
#include "proto/bypass.h"
#include "proto/ids.h"

namespace beaver {

struct Init {
  bool operator==(const Init&) const = default;
};

struct Ack {
  // On the SLB's clock, the first passing of the ids lies within these times.
  struct Passing {
    bool operator==(const Passing&) const = default;

    SlbTime earliest;
    SlbTime latest;
  };
  bool operator==(const Ack&) const = default;

  std::optional<Passing> passing;  // Empty if the SLB no longer knows.
  SlbTime answered;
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

struct Datagram {
  bool operator==(const Datagram&) const = default;

  GroupId group;
  Generation generation;
  Incarnation member;  // The SLB or backend, whether it sends or receives.
  IdRun ids;
  std::variant<Init, Ack, Mark, Fin> body;
};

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
  kCount,
};
std::string_view Name(DatagramDrop drop);

// For counters ("unstamped"), and for sentences ("an unstamped packet").
std::string_view BypassName(beaver_bypass kind);
std::string_view BypassDescription(beaver_bypass kind);

std::vector<uint8_t> Encode(const Datagram& datagram);
std::variant<Datagram, DatagramDrop> Decode(std::span<const uint8_t> bytes);

}  // namespace beaver
