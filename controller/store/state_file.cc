#include "controller/store/state_file.h"

#include <fcntl.h>

#include "common/daemon.h"

namespace beaver::controller {

// The name is random, so nothing that a backend or a user says becomes part of a path.
StatusOr<std::shared_ptr<StateFile>> StateFile::Create(const Path& folder, Disk& disk) {
  Path path = folder / fmt::format("{:016x}.zst", RandomBits());
  UniqueFd fd;
  RETURN_IF_ERROR(disk.Make(Disk::Change::kCreate, path, [&]() -> Status {
    ASSIGN_OR_RETURN(fd, OpenFile(path, O_WRONLY | O_CREAT | O_EXCL));
    return OkStatus();
  }));
  return std::shared_ptr<StateFile>(new StateFile(disk, std::move(path), std::move(fd)));
}

StateFile::~StateFile() {
  if (!kept_) disk_.Remove(path_).IgnoreError();
}

Status StateFile::Append(std::string_view bytes) {
  size_ += bytes.size();
  return disk_.Make(Disk::Change::kWrite, path_, [&] { return WriteAll(fd_.get(), bytes, path_); });
}

Status StateFile::Seal() {
  const UniqueFd fd = std::move(fd_);
  return disk_.Make(Disk::Change::kSync, path_, [&] {
    return fsync(fd.get()) == 0 ? OkStatus()
                                : ErrnoError("cannot write {} to disk", path_.native());
  });
}

}  // namespace beaver::controller
