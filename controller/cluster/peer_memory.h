#pragma once

#include <absl/synchronization/mutex.h>

#include "beaver/v1/peer.pb.h"
#include "common/files.h"

namespace beaver::controller {

// Remembers in a file where each other controller is, which snapshots it has, and which it must
// delete, for when both that controller and etcd's data are gone. Thread-safe. Its calls block.
class PeerMemory {
 public:
  explicit PeerMemory(Path file);

  // By the holder's own word. A deletion that it has carried out is forgotten.
  void NoteHeld(const std::string& holder,
                const google::protobuf::RepeatedPtrField<v1::Snapshot>& held);
  void NoteDeleted(const std::string& holder, const std::string& id);

  void NoteAddress(const std::string& name, const std::string& address);
  std::map<std::string, std::string> Addresses() const;
  // Whether some holder has yet to delete it. Several controllers never use an id twice.
  bool IsDeleted(const std::string& id) const;
  v1::SavedPeers Read() const;

 private:
  void Save() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const Path file_;
  mutable absl::Mutex mutex_;
  v1::SavedPeers saved_ ABSL_GUARDED_BY(mutex_);
  bool unsaved_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace beaver::controller
