#include "proto/wire/datagram.h"

#include <algorithm>
#include <array>

#include "common/numbers.h"

namespace beaver {
namespace {

constexpr uint32_t kMagic = 0x42454156;  // "BEAV"
constexpr uint8_t kDatagramVersion = 1;
constexpr size_t kHeaderSize = 52;
constexpr std::array<size_t, 9> kBodySizes = {16, 64, 0, 24, 32, 0, 0, 16, 16};
constexpr uint16_t kInitScheduled = 1;
constexpr uint16_t kAckForgotten = 1;
constexpr uint16_t kAckOvertaken = 2;
// With these limits, no sum or difference of times can overflow.
constexpr uint64_t kLatestTime = uint64_t{1} << 61;
constexpr Nanos kLongestPeriod = 1h;

enum DatagramType : uint8_t {
  kInit = 1,
  kAck,
  kMark,
  kFin,
  kReceipt,
  kProbe,
  kAccepted,
  kDurable,
  kApplyUpTo
};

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
    {"program_displaced",
     "a time when its XDP or tc program was missing, or did not run first, or when a rule, route, "
     "VIP or sysctl of Beaver's was missing"},
}};

template <typename T>
void Append(std::vector<uint8_t>& bytes, T value) {
  bytes.resize(bytes.size() + sizeof value);
  StoreBig(&bytes[bytes.size() - sizeof value], value);
}

// A body as its detail field and its times or ids. Only FIN has more: an address.
struct FlatBody {
  uint16_t detail = 0;
  std::array<Nanos, 8> times{};
};

Nanos Raw(SlbTime time) { return time.time_since_epoch(); }

FlatBody Flatten(const Receipt& times) {
  return {0,
          {Raw(times.received), Raw(times.answered), Raw(times.previous_answered),
           Raw(times.previous_left)}};
}

FlatBody Flatten(const Ack& ack) {
  FlatBody flat = Flatten(ack.times);
  flat.detail = kAckForgotten;
  if (!ack.passing) return flat;
  const Ack::Passing& passing = *ack.passing;
  flat.detail = passing.overtaken ? kAckOvertaken : 0;
  std::ranges::copy(std::array{Raw(passing.schedule.start), passing.schedule.period,
                               Raw(passing.published), Raw(passing.overtaken.value_or(SlbTime()))},
                    &flat.times[4]);
  return flat;
}

FlatBody FlattenBody(const Datagram::Body& body) {
  if (const auto* init = std::get_if<Init>(&body); init != nullptr && init->schedule) {
    return {kInitScheduled, {Raw(init->schedule->start), init->schedule->period}};
  }
  if (const auto* receipt = std::get_if<Receipt>(&body)) return Flatten(*receipt);
  if (const auto* fin = std::get_if<Fin>(&body); fin != nullptr && fin->last_bypass) {
    return {static_cast<uint16_t>(fin->last_bypass->kind), {fin->last_bypass->age}};
  }
  if (const auto* durable = std::get_if<Durable>(&body))
    return {0, {Nanos(durable->applied.value()), durable->applied_time}};
  if (const auto* apply = std::get_if<ApplyUpTo>(&body))
    return {0, {Nanos(apply->watermark.value()), Nanos(apply->asks_about.value())}};
  const auto* ack = std::get_if<Ack>(&body);
  return ack != nullptr ? Flatten(*ack) : FlatBody{};
}

size_t TimeCount(uint8_t type) { return type == kFin ? 1 : kBodySizes[type - kInit] / 8; }

Fin ToFin(const FlatBody& flat, const uint8_t* address) {
  if (flat.detail == BEAVER_BYPASS_NONE) return {};
  IpAddress::Bytes source;
  std::copy_n(address, source.size(), source.begin());
  // A kind that a later release added is still a bypass.
  const auto kind = flat.detail < BEAVER_BYPASS_KINDS ? static_cast<beaver_bypass>(flat.detail)
                                                      : BEAVER_BYPASS_UNSTAMPED;
  return {Bypass{kind, flat.times[0], IpAddress(source)}};
}

std::optional<Datagram::Body> DecodeBody(uint8_t type, uint16_t detail, const uint8_t* bytes) {
  FlatBody flat{detail};
  for (size_t i = 0; i < TimeCount(type); ++i) {
    const auto value = LoadBig<uint64_t>(bytes + 8 * i);
    if (value >= kLatestTime) return std::nullopt;
    flat.times[i] = Nanos(value);
  }
  const auto time = [&](size_t i) { return SlbTime(flat.times[i]); };
  const Receipt times{time(0), time(1), time(2), time(3)};
  if (type == kFin) return ToFin(flat, bytes + 8);
  if (type == kInit && detail == kInitScheduled && flat.times[1] <= kLongestPeriod) {
    return Init{Schedule{time(0), flat.times[1]}};
  }
  if (type == kAck && detail == kAckForgotten) return Ack{times};
  if (type == kAck && (detail == 0 || detail == kAckOvertaken) && flat.times[5] <= kLongestPeriod) {
    return Ack{times, Ack::Passing{{time(4), flat.times[5]},
                                   time(6),
                                   detail == 0 ? std::nullopt : std::optional(time(7))}};
  }
  if (detail != 0 || type == kAck) return std::nullopt;
  if (type == kReceipt) return times;
  if (type == kProbe) return Probe{};
  if (type == kAccepted) return Accepted{};
  const auto id = [&](size_t i) { return SnapshotId(flat.times[i].count()); };
  if (type == kDurable) return Durable{id(0), flat.times[1]};
  if (type == kApplyUpTo) return ApplyUpTo{id(0), id(1)};
  return type == kMark ? Datagram::Body(Mark{}) : Init{};
}

}  // namespace

const Receipt* TimesOf(const Datagram& datagram) {
  const auto* ack = std::get_if<Ack>(&datagram.body);
  return ack != nullptr ? &ack->times : std::get_if<Receipt>(&datagram.body);
}

Receipt* TimesOf(Datagram& datagram) {
  return const_cast<Receipt*>(TimesOf(std::as_const(datagram)));
}

std::string_view Name(DatagramDrop drop) {
  constexpr auto kNames = std::to_array<std::string_view>(
      {"datagram_truncated", "datagram_bad_magic", "datagram_unknown_version",
       "datagram_unknown_type", "datagram_bad_field", "datagram_unexpected_type",
       "datagram_unknown_group", "datagram_wrong_incarnation", "datagram_wrong_generation",
       "datagram_unreserved_id", "datagram_schedule_full", "datagram_bad_mac",
       "datagram_replayed"});
  static_assert(kNames.size() == static_cast<size_t>(DatagramDrop::kCount));
  return kNames[static_cast<size_t>(drop)];
}

std::string_view BypassName(beaver_bypass kind) { return kBypassTexts[kind].name; }

std::string_view BypassDescription(beaver_bypass kind) { return kBypassTexts[kind].description; }

std::vector<uint8_t> Encode(const Datagram& datagram) {
  const auto type = static_cast<uint8_t>(kInit + datagram.body.index());
  const FlatBody flat = FlattenBody(datagram.body);
  std::vector<uint8_t> bytes;
  bytes.reserve(kHeaderSize + kBodySizes[type - kInit]);
  Append(bytes, kMagic);
  Append(bytes, kDatagramVersion);
  Append(bytes, type);
  Append(bytes, flat.detail);
  Append(bytes, datagram.group.value());
  for (const uint64_t word :
       {datagram.generation.value(), datagram.member.value(), datagram.ids.first.value(),
        datagram.ids.last.value(), datagram.ticket}) {
    Append(bytes, word);
  }
  for (size_t i = 0; i < TimeCount(type); ++i) Append<uint64_t>(bytes, flat.times[i].count());
  if (const auto* fin = std::get_if<Fin>(&datagram.body)) {
    const IpAddress source = fin->last_bypass.value_or(Bypass{}).source;
    for (const uint8_t byte : source.bytes()) bytes.push_back(byte);
  }
  return bytes;
}

std::variant<Datagram, DatagramDrop> Decode(std::span<const uint8_t> bytes) {
  if (bytes.size() < kHeaderSize) return DatagramDrop::kTruncated;
  const uint8_t* data = bytes.data();
  if (LoadBig<uint32_t>(data) != kMagic) return DatagramDrop::kBadMagic;
  if (data[4] != kDatagramVersion) return DatagramDrop::kUnknownVersion;
  const uint8_t type = data[5];
  if (type < kInit || type > kApplyUpTo) return DatagramDrop::kUnknownType;
  if (bytes.size() < kHeaderSize + kBodySizes[type - kInit]) return DatagramDrop::kTruncated;

  const IdRun ids{SnapshotId(LoadBig<uint64_t>(data + 28)),
                  SnapshotId(LoadBig<uint64_t>(data + 36))};
  const auto body = DecodeBody(type, LoadBig<uint16_t>(data + 6), data + kHeaderSize);
  if (!body || ids.first == SnapshotId() || ids.first > ids.last ||
      (type != kFin && type != kAccepted && type != kDurable && ids.size() > kLongestRun)) {
    return DatagramDrop::kBadField;
  }
  return Datagram{GroupId(LoadBig<uint32_t>(data + 8)),
                  Generation(LoadBig<uint64_t>(data + 12)),
                  Incarnation(LoadBig<uint64_t>(data + 20)),
                  ids,
                  *body,
                  LoadBig<uint64_t>(data + 44)};
}

}  // namespace beaver
