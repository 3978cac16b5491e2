#include "backend-xdp/recorders/log/rdb_reader.h"

#include <array>
#include <cstring>

#include "common/numbers.h"

namespace beaver::backend {
namespace {

// What stands before a key: one of these, or the type of its value.
enum RdbCode : uint8_t {
  kRdbString = 0,
  kRdbList = 1,
  kRdbSet = 2,
  kRdbHash = 4,
  kRdbSortedSet = 5,
  kRdbModule = 7,
  kRdbIntSet = 11,
  kRdbQuickList1 = 14,
  kRdbStream1 = 15,
  kRdbPackedHash = 16,
  kRdbPackedSortedSet = 17,
  kRdbQuickList2 = 18,
  kRdbStream2 = 19,
  kRdbPackedSet = 20,
  kRdbStream3 = 21,
  kRdbSlotInfo = 244,
  kRdbLibrary = 245,
  kRdbIdle = 248,
  kRdbFrequency = 249,
  kRdbAux = 250,
  kRdbResize = 251,
  kRdbExpiry = 252,
  kRdbSelect = 254,
  kRdbEnd = 255,
};

// CRC-64 with Jones's polynomial, as RESTORE checks it.
uint64_t RedisChecksum(std::string_view bytes) {
  static constexpr auto kTable = [] {
    std::array<uint64_t, 256> table{};
    for (uint64_t byte = 0; byte < table.size(); ++byte) {
      uint64_t crc = byte;
      for (int bit = 0; bit < 8; ++bit) crc = crc >> 1 ^ (crc % 2 == 1 ? 0x95ac9329ac4bc9b5 : 0);
      table[byte] = crc;
    }
    return table;
  }();
  uint64_t crc = 0;
  for (const char byte : bytes)
    crc = kTable[(crc ^ static_cast<uint8_t>(byte)) % kTable.size()] ^ crc >> 8;
  return crc;
}

// LZF: each control byte starts a run of literals, or a reference back into the output.
std::optional<std::string> ExpandLzf(std::string_view packed, uint64_t size) {
  std::string out;
  const auto next = [&]() -> size_t {
    const uint8_t byte = packed.empty() ? 0 : packed.front();
    packed.remove_prefix(packed.empty() ? 0 : 1);
    return byte;
  };
  while (!packed.empty() && out.size() < size) {
    const size_t control = next();
    if (control < 32) {
      for (size_t i = 0; i <= control; ++i) out += static_cast<char>(next());
      continue;
    }
    const size_t length = control / 32 + (control / 32 == 7 ? next() : 0) + 2;
    const size_t back = control % 32 * 256 + next() + 1;
    if (back > out.size()) return std::nullopt;
    for (size_t i = 0; i < length; ++i) out += out[out.size() - back];
  }
  return out.size() == size ? std::optional(out) : std::nullopt;
}

// Once it has run off the end or met nonsense, every call gives nothing.
class RdbCursor {
 public:
  explicit RdbCursor(std::string_view bytes) : rest_(bytes) {}

  bool ok() const { return ok_; }
  std::string_view rest() const { return rest_; }

  std::string_view Take(uint64_t size) {
    if (size > rest_.size()) Fail();
    const std::string_view bytes = rest_.substr(0, size);
    rest_.remove_prefix(bytes.size());
    return bytes;
  }

  template <typename Integer>
  Integer Little() {
    Integer value = 0;
    Take(sizeof value).copy(reinterpret_cast<char*>(&value), sizeof value);
    return value;
  }

  uint64_t Length() {
    const auto first = Little<uint8_t>();
    if (first < 0x40) return first;
    if (first < 0x80) return first % 0x40 * 256 + Little<uint8_t>();
    if (first == 0x80) return SwapBigEndian(Little<uint32_t>());
    if (first != 0x81) Fail();
    return SwapBigEndian(Little<uint64_t>());
  }

  void SkipLengths(int count) {
    for (int i = 0; i < count; ++i) Length();
  }

  // With `wanted` false, it only moves past it.
  std::string String(bool wanted = true) {
    const uint8_t first = rest_.empty() ? 0 : rest_.front();
    if (first < 0xc0) {
      const std::string_view bytes = Take(Length());
      return std::string(wanted ? bytes : "");
    }
    Take(1);
    if (first == 0xc0) return std::to_string(Little<int8_t>());
    if (first == 0xc1) return std::to_string(Little<int16_t>());
    if (first == 0xc2) return std::to_string(Little<int32_t>());
    const uint64_t packed_size = Length();
    const uint64_t size = Length();
    const std::string_view packed = Take(packed_size);
    const std::optional<std::string> text = wanted ? ExpandLzf(packed, size) : "";
    if (first != 0xc3 || !text) Fail();
    return text.value_or("");
  }

  // A length, and then that many of something.
  template <typename Function>
  void SkipList(Function skip_one) {
    for (uint64_t left = Length(); left != 0 && ok_; --left) skip_one();
  }

  void Fail() {
    ok_ = false;
    rest_ = {};
  }

 private:
  std::string_view rest_;
  bool ok_ = true;
};

void SkipRdbStream(RdbCursor& in, uint8_t type) {
  constexpr size_t kIdBytes = 16;
  in.SkipList([&] {
    in.String(false);
    in.String(false);
  });
  in.SkipLengths(type == kRdbStream1 ? 3 : 8);
  in.SkipList([&] {  // Its groups.
    in.String(false);
    in.SkipLengths(type == kRdbStream1 ? 2 : 3);
    in.SkipList([&] {
      in.Take(kIdBytes + 8);
      in.Length();
    });
    in.SkipList([&] {  // Their consumers.
      in.String(false);
      in.Take(type == kRdbStream3 ? 16 : 8);
      in.SkipList([&] { in.Take(kIdBytes); });
    });
  });
}

// Each field says its kind: two kinds of integer, a float, a double, a string.
void SkipRdbModule(RdbCursor& in) {
  in.Length();
  for (uint64_t kind = in.Length(); kind != 0; kind = in.Length()) {
    if (kind <= 2) in.Length();
    if (kind == 3 || kind == 4) in.Take(kind == 3 ? 4 : 8);
    if (kind == 5) in.String(false);
    if (kind > 5) in.Fail();
  }
}

bool SkipRdbValue(RdbCursor& in, uint8_t type) {
  switch (type) {
    case kRdbString:
    case kRdbIntSet:
    case kRdbPackedHash:
    case kRdbPackedSortedSet:
    case kRdbPackedSet:
      in.String(false);
      return true;
    case kRdbList:
    case kRdbSet:
    case kRdbQuickList1:
    case kRdbHash:
    case kRdbSortedSet:
    case kRdbQuickList2:
      in.SkipList([&] {
        if (type == kRdbQuickList2) in.Length();
        in.String(false);
        if (type == kRdbHash) in.String(false);
        if (type == kRdbSortedSet) in.Take(sizeof(double));
      });
      return true;
    case kRdbStream1:
    case kRdbStream2:
    case kRdbStream3:
      SkipRdbStream(in, type);
      return true;
    case kRdbModule:
      SkipRdbModule(in);
      return true;
    default:
      return false;
  }
}

// False if `code` is no note about the file or the next key.
bool SkipRdbNote(RdbCursor& in, uint8_t code) {
  switch (code) {
    case kRdbAux:
      in.String(false);
      in.String(false);
      return true;
    case kRdbFrequency:
      in.Take(1);
      return true;
    case kRdbIdle:
    case kRdbSelect:
      in.Length();
      return true;
    case kRdbResize:
    case kRdbSlotInfo:
      in.SkipLengths(code == kRdbResize ? 2 : 3);
      return true;
    default:
      return false;
  }
}

std::string RestorePayload(uint8_t type, std::string_view value, uint16_t version) {
  std::string payload(1, static_cast<char>(type));
  payload.append(value).append(reinterpret_cast<const char*>(&version), sizeof version);
  const uint64_t checksum = RedisChecksum(payload);
  return payload.append(reinterpret_cast<const char*>(&checksum), sizeof checksum);
}

}  // namespace

Status ReadRdb(std::string_view file, const RdbVisitor& visitor) {
  RdbCursor in(file);
  const auto version = in.Take(5) == "REDIS" ? ParseUnsigned(in.Take(4)) : std::nullopt;
  std::optional<uint64_t> expiry;
  while (version && in.ok()) {
    const auto code = in.Little<uint8_t>();
    if (code == kRdbEnd) return OkStatus();
    if (SkipRdbNote(in, code)) continue;
    if (code == kRdbExpiry) {
      expiry = in.Little<uint64_t>();
      continue;
    }
    const std::string name = in.String();
    const std::string_view start = in.rest();
    if (code != kRdbLibrary && !SkipRdbValue(in, code))
      return Failure("the copy holds data of type {}, which a standby cluster cannot load", code);
    if (!in.ok()) break;
    RETURN_IF_ERROR(
        code == kRdbLibrary
            ? visitor.on_library(name)
            : visitor.on_key(
                  name,
                  RestorePayload(code, start.substr(0, start.size() - in.rest().size()), *version),
                  std::exchange(expiry, std::nullopt)));
  }
  return Invalid("the copy is no whole RDB file");
}

}  // namespace beaver::backend
