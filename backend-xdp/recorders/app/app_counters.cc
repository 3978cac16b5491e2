#include "backend-xdp/recorders/app/app_counters.h"

#include "backend-xdp/libbeaver/wire.h"
#include "common/model/names.h"
#include "common/model/state_codec.h"

namespace beaver::backend {
namespace {

// Counters travel in one message, and stay in memory. More state belongs in a save function.
constexpr size_t kMaxCounterBytes = 16 << 20;

Status AddRecord(const wire::CounterRecord& record, std::string_view name, std::string_view key,
                 v1::AppCounters& counters) {
  using Kind = wire::CounterRecord::Kind;
  const bool by_peer = record.kind == Kind::kSent || record.kind == Kind::kReceived;
  ASSIGN_OR_RETURN(const std::string label, ParseName(by_peer ? key : name));
  switch (record.kind) {
    case Kind::kCounter:
      (*counters.mutable_counters())[label] = record.value;
      return OkStatus();
    case Kind::kSent:
      (*counters.mutable_sent())[label] = record.value;
      return OkStatus();
    case Kind::kReceived:
      (*counters.mutable_received())[label] = record.value;
      return OkStatus();
    case Kind::kEntry:
      v1::AppCounters::Entry& entry = *counters.add_entries();
      entry.set_map(label);
      entry.set_key(std::string(key));
      entry.set_value(record.value);
      return OkStatus();
  }
  return Invalid("its counters are of an unknown kind");
}

}  // namespace

StatusOr<v1::AppCounters> ReadAppCounters(int fd) {
  std::string bytes;
  RETURN_IF_ERROR(ReadChunks(fd, "its counters", [&](std::string_view chunk) {
    bytes += chunk;
    if (bytes.size() <= kMaxCounterBytes) return OkStatus();
    return Failure("its counters and maps take over {} MiB; use a save function",
                   kMaxCounterBytes >> 20);
  }));
  v1::AppCounters counters;
  for (std::string_view rest = bytes; !rest.empty();) {
    wire::CounterRecord record{};
    rest.copy(reinterpret_cast<char*>(&record), sizeof record);
    const size_t size = sizeof record + record.name_size + record.key_size;
    if (size > rest.size()) return Invalid("its counters are cut short");
    RETURN_IF_ERROR(AddRecord(record, rest.substr(sizeof record, record.name_size),
                              rest.substr(size - record.key_size, record.key_size), counters));
    rest.remove_prefix(size);
  }
  return counters;
}

}  // namespace beaver::backend
