#include "backend-xdp/recorders/app/app_counters.h"

#include <sys/mman.h>

#include "backend-xdp/libbeaver/wire.h"
#include "common/files.h"
#include "common/model/names.h"
#include "common/model/state_codec.h"

namespace beaver::backend {
namespace {

// Counters travel in one message, and stay in memory. More state belongs in a save function.
constexpr size_t kMaxCounterBytes = 16 << 20;

Status AddRecord(const wire::CounterValue& record, v1::AppCounters& counters) {
  using Kind = wire::CounterRecord::Kind;
  const bool by_peer = record.kind == Kind::kSent || record.kind == Kind::kReceived;
  ASSIGN_OR_RETURN(const std::string label, ParseName(by_peer ? record.key : record.name));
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
      entry.set_key(std::string(record.key));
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
    const std::optional<wire::CounterValue> record = wire::TakeRecord(rest);
    if (!record) return Invalid("its counters are cut short");
    RETURN_IF_ERROR(AddRecord(*record, counters));
  }
  return counters;
}

StatusOr<UniqueFd> WriteAppCounters(const v1::AppCounters& counters) {
  using Kind = wire::CounterRecord::Kind;
  std::string bytes;
  for (const auto& [name, value] : counters.counters())
    wire::AppendRecord(bytes, {Kind::kCounter, name, {}, value});
  for (const auto& [peer, value] : counters.sent())
    wire::AppendRecord(bytes, {Kind::kSent, {}, peer, value});
  for (const auto& [peer, value] : counters.received())
    wire::AppendRecord(bytes, {Kind::kReceived, {}, peer, value});
  for (const v1::AppCounters::Entry& entry : counters.entries())
    wire::AppendRecord(bytes, {Kind::kEntry, entry.map(), entry.key(), entry.value()});
  UniqueFd file(memfd_create("counters", MFD_CLOEXEC));
  RETURN_IF_ERROR(WriteAll(file.get(), bytes, "its counters"));
  lseek(file.get(), 0, SEEK_SET);
  return file;
}

}  // namespace beaver::backend
