#include "controller/cluster/peer_memory.h"

#include <spdlog/spdlog.h>

namespace beaver::controller {
namespace {

constexpr uint32_t kPeersVersion = 1;

}  // namespace

PeerMemory::PeerMemory(Path file) : file_(std::move(file)) {
  const StatusOr<std::string> bytes = ReadFile(file_);
  if (!absl::IsNotFound(bytes.status()) &&
      (!bytes.ok() || !saved_.ParseFromString(*bytes) || saved_.version() != kPeersVersion)) {
    spdlog::warn("passing over {}, which is damaged or of a later version", file_.native());
    saved_.Clear();
  }
  saved_.set_version(kPeersVersion);
}

void PeerMemory::NoteHeld(const std::string& holder,
                          const google::protobuf::RepeatedPtrField<v1::Snapshot>& held) {
  const absl::MutexLock lock(&mutex_);
  const bool known = saved_.holders().contains(holder);
  v1::SavedPeers::Holder& entry = (*saved_.mutable_holders())[holder];
  v1::SavedPeers::Holder next;
  for (const v1::Snapshot& summary : held) {
    *next.add_held() = summary;
    if (std::ranges::count(entry.deleted(), summary.id()) != 0) next.add_deleted(summary.id());
  }
  if (known && !unsaved_ && next.SerializeAsString() == entry.SerializeAsString()) return;
  entry = std::move(next);
  Save();
}

void PeerMemory::NoteDeleted(const std::string& holder, const std::string& id) {
  const absl::MutexLock lock(&mutex_);
  v1::SavedPeers::Holder& entry = (*saved_.mutable_holders())[holder];
  if (std::ranges::count(entry.deleted(), id) != 0) return;
  entry.add_deleted(id);
  Save();
}

// One that has taken over an address replaces the last that had it.
void PeerMemory::NoteAddress(const std::string& name, const std::string& address) {
  const absl::MutexLock lock(&mutex_);
  auto& addresses = *saved_.mutable_addresses();
  if (addresses.contains(name) && addresses.at(name) == address) return;
  for (auto entry = addresses.begin(); entry != addresses.end();)
    entry = entry->second == address ? addresses.erase(entry) : std::next(entry);
  addresses[name] = address;
  Save();
}

std::map<std::string, std::string> PeerMemory::Addresses() const {
  const absl::MutexLock lock(&mutex_);
  return {saved_.addresses().begin(), saved_.addresses().end()};
}

// A full disk has a finding of its own.
void PeerMemory::Save() { unsaved_ = !ReplaceFile(file_, saved_.SerializeAsString()).ok(); }

bool PeerMemory::IsDeleted(const std::string& id) const {
  const absl::MutexLock lock(&mutex_);
  return std::ranges::any_of(saved_.holders(), [&](const auto& entry) {
    return std::ranges::count(entry.second.deleted(), id) != 0;
  });
}

v1::SavedPeers PeerMemory::Read() const {
  const absl::MutexLock lock(&mutex_);
  return saved_;
}

}  // namespace beaver::controller
