#include "controller/store/state_file.h"

#include <fcntl.h>

#include "common/daemon.h"

namespace beaver::controller {

// The name is random, so nothing that a backend or a user says becomes part of a path.
StatusOr<std::shared_ptr<StateFile>> StateFile::Create(const Path& folder) {
  Path path = folder / fmt::format("{:016x}.zst", RandomBits());
  ASSIGN_OR_RETURN(UniqueFd fd, OpenFile(path, O_WRONLY | O_CREAT | O_EXCL));
  return std::shared_ptr<StateFile>(new StateFile(std::move(path), std::move(fd)));
}

StateFile::~StateFile() {
  if (!kept_) unlink(path_.c_str());
}

Status StateFile::Append(std::string_view bytes) {
  size_ += bytes.size();
  return WriteAll(fd_.get(), bytes, path_);
}

Status StateFile::Seal() {
  const UniqueFd fd = std::move(fd_);
  return fsync(fd.get()) == 0 ? OkStatus() : ErrnoError("cannot write {} to disk", path_.native());
}

}  // namespace beaver::controller
