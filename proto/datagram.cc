#include "proto/datagram.h"

#include <algorithm>
#include <array>

#include "common/numbers.h"

namespace beaver {
namespace {

constexpr uint32_t kMagic = 0x42454156;  // "BEAV"
constexpr uint8_t kDatagramVersion = 1;
constexpr size_t kHeaderSize = 44;
constexpr size_t kAnswerSize = kHeaderSize + 24;  // ACK and FIN.
constexpr uint16_t kAckForgotten = 1;

enum DatagramType : uint8_t { kInit = 1, kAck = 2, kMark = 3, kFin = 4 };

struct BypassText {
  std::string_view name;
  std::string_view description;
};

constexpr std::array<BypassText, BEAVER_BYPASS_KINDS> kBypassTexts = {{
    {"none", "nothing"},
    {"unstamped", "an unstamped packet"},
    {"stamped_zero", "a packet stamped 0"},
    {"non_member", "a packet stamped by a non-member"},
    {"unreserved_id", "a packet stamped with an id that is not reserved"},
    {"malformed", "a malformed packet"},
    {"cut_contended", "a stamp that it could not apply in time"},
    {"unwatched_interface", "an interface that is neither watched nor ignored"},
}};

template <typename T>
void Append(std::vector<uint8_t>& bytes, T value) {
  bytes.resize(bytes.size() + sizeof value);
  StoreBig(&bytes[bytes.size() - sizeof value], value);
}

void AppendTime(std::vector<uint8_t>& bytes, SlbTime time) {
  Append<uint64_t>(bytes, time.time_since_epoch().count());
}

uint16_t DetailOf(const Datagram& datagram) {
  if (const auto* ack = std::get_if<Ack>(&datagram.body)) return ack->passing ? 0 : kAckForgotten;
  const auto* fin = std::get_if<Fin>(&datagram.body);
  return fin != nullptr && fin->last_bypass ? fin->last_bypass->kind : BEAVER_BYPASS_NONE;
}

// Times stay under 2^62 ns (146 years), so that sums and differences of them cannot overflow.
std::optional<Nanos> LoadNanos(const uint8_t* bytes) {
  const auto value = LoadBig<uint64_t>(bytes);
  if (value >= uint64_t{1} << 62) return std::nullopt;
  return Nanos(value);
}

std::optional<Ack> DecodeAck(uint16_t detail, const uint8_t* body) {
  const auto earliest = LoadNanos(body);
  const auto latest = LoadNanos(body + 8);
  const auto answered = LoadNanos(body + 16);
  if (!earliest || !latest || !answered || detail > kAckForgotten) return std::nullopt;
  Ack ack{.answered = SlbTime(*answered)};
  if (detail != kAckForgotten) ack.passing = {SlbTime(*earliest), SlbTime(*latest)};
  return ack;
}

std::optional<Fin> DecodeFin(uint16_t detail, const uint8_t* body) {
  if (detail == BEAVER_BYPASS_NONE) return Fin{};
  const auto age = LoadNanos(body);
  if (!age) return std::nullopt;
  IpAddress::Bytes source;
  std::copy_n(body + 8, source.size(), source.begin());
  // A kind that a later release added is still a bypass.
  const auto kind = detail < BEAVER_BYPASS_KINDS ? beaver_bypass(detail) : BEAVER_BYPASS_UNSTAMPED;
  return Fin{Bypass{kind, *age, IpAddress(source)}};
}

}  // namespace

std::string_view Name(DatagramDrop drop) {
  constexpr auto kNames = std::to_array<std::string_view>(
      {"datagram_truncated", "datagram_bad_magic", "datagram_unknown_version",
       "datagram_unknown_type", "datagram_bad_field", "datagram_unexpected_type",
       "datagram_unknown_group", "datagram_wrong_incarnation", "datagram_wrong_generation",
       "datagram_unreserved_id"});
  static_assert(kNames.size() == static_cast<size_t>(DatagramDrop::kCount));
  return kNames[static_cast<size_t>(drop)];
}

std::string_view BypassName(beaver_bypass kind) { return kBypassTexts[kind].name; }

std::string_view BypassDescription(beaver_bypass kind) { return kBypassTexts[kind].description; }

std::vector<uint8_t> Encode(const Datagram& datagram) {
  std::vector<uint8_t> bytes;
  bytes.reserve(kAnswerSize);
  Append(bytes, kMagic);
  Append(bytes, kDatagramVersion);
  Append<uint8_t>(bytes, kInit + datagram.body.index());
  Append(bytes, DetailOf(datagram));
  Append(bytes, datagram.group.value());
  Append(bytes, datagram.generation.value());
  Append(bytes, datagram.member.value());
  Append(bytes, datagram.ids.first.value());
  Append(bytes, datagram.ids.last.value());
  if (const auto* ack = std::get_if<Ack>(&datagram.body)) {
    const Ack::Passing passing = ack->passing.value_or(Ack::Passing{});
    for (const SlbTime time : {passing.earliest, passing.latest, ack->answered}) {
      AppendTime(bytes, time);
    }
  } else if (const auto* fin = std::get_if<Fin>(&datagram.body)) {
    const Bypass bypass = fin->last_bypass.value_or(Bypass{});
    Append<uint64_t>(bytes, bypass.age.count());
    for (const uint8_t byte : bypass.source.bytes()) bytes.push_back(byte);
  }
  return bytes;
}

std::variant<Datagram, DatagramDrop> Decode(std::span<const uint8_t> bytes) {
  if (bytes.size() < kHeaderSize) return DatagramDrop::kTruncated;
  const uint8_t* data = bytes.data();
  if (LoadBig<uint32_t>(data) != kMagic) return DatagramDrop::kBadMagic;
  if (data[4] != kDatagramVersion) return DatagramDrop::kUnknownVersion;
  const uint8_t type = data[5];
  if (type < kInit || type > kFin) return DatagramDrop::kUnknownType;
  if ((type == kAck || type == kFin) && bytes.size() < kAnswerSize) return DatagramDrop::kTruncated;

  Datagram datagram{
      .group = GroupId(LoadBig<uint32_t>(data + 8)),
      .generation = Generation(LoadBig<uint64_t>(data + 12)),
      .member = Incarnation(LoadBig<uint64_t>(data + 20)),
      .ids = {SnapshotId(LoadBig<uint64_t>(data + 28)), SnapshotId(LoadBig<uint64_t>(data + 36))}};
  if (datagram.ids.first == SnapshotId() || datagram.ids.first > datagram.ids.last) {
    return DatagramDrop::kBadField;
  }
  const auto detail = LoadBig<uint16_t>(data + 6);
  if (type == kAck) {
    const auto ack = DecodeAck(detail, data + kHeaderSize);
    if (!ack) return DatagramDrop::kBadField;
    datagram.body = *ack;
  } else if (type == kFin) {
    const auto fin = DecodeFin(detail, data + kHeaderSize);
    if (!fin) return DatagramDrop::kBadField;
    datagram.body = *fin;
  } else if (detail != 0) {
    return DatagramDrop::kBadField;
  } else if (type == kMark) {
    datagram.body = Mark{};
  }
  return datagram;
}

}  // namespace beaver
