#pragma once

#include <memory>

#include "controller/store/disk.h"

namespace beaver::controller {

// A compressed state on its way into the store. Unless it is kept, it is deleted with this object;
// after a crash, the store's next start deletes it.
class StateFile {
 public:
  static StatusOr<std::shared_ptr<StateFile>> Create(const Path& folder, Disk& disk = Disk::Real());
  StateFile(const StateFile&) = delete;
  StateFile& operator=(const StateFile&) = delete;
  ~StateFile();

  Status Append(std::string_view bytes);
  Status Seal();  // Makes the content durable.
  void Keep() { kept_ = true; }

  std::string name() const { return path_.filename(); }
  uint64_t size() const { return size_; }

 private:
  StateFile(Disk& disk, Path path, UniqueFd fd)
      : disk_(disk), path_(std::move(path)), fd_(std::move(fd)) {}

  Disk& disk_;
  Path path_;
  UniqueFd fd_;
  uint64_t size_ = 0;
  bool kept_ = false;
};

}  // namespace beaver::controller
