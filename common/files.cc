#include "common/files.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <array>

namespace beaver {

StatusOr<UniqueFd> OpenFile(const Path& path, int flags, mode_t mode) {
  UniqueFd fd(open(path.c_str(), flags | O_CLOEXEC, mode));
  if (!fd.valid()) return ErrnoError("cannot open {}", path.native());
  return fd;
}

StatusOr<std::string> ReadFile(const Path& path) {
  ASSIGN_OR_RETURN(const UniqueFd fd, OpenFile(path, O_RDONLY));
  std::string content;
  std::array<char, 16384> buffer;
  while (content.size() <= kMaxTextFileBytes) {
    const ssize_t size = read(fd.get(), buffer.data(), buffer.size());
    if (size == 0) return content;
    if (size < 0 && errno != EINTR) return ErrnoError("cannot read {}", path.native());
    if (size > 0) content.append(buffer.data(), size);
  }
  return Invalid("{} is larger than the limit of {} MiB", path.native(), kMaxTextFileBytes >> 20);
}

Status WriteFile(const Path& path, std::string_view content) {
  ASSIGN_OR_RETURN(const UniqueFd fd, OpenFile(path, O_WRONLY | O_CREAT | O_TRUNC, 0644));
  return WriteAll(fd.get(), content, path);
}

Status WriteAll(int fd, std::string_view data, const Path& path) {
  while (!data.empty()) {
    const ssize_t size = write(fd, data.data(), data.size());
    if (size < 0 && errno != EINTR) return ErrnoError("cannot write {}", path.native());
    if (size > 0) data.remove_prefix(size);
  }
  return OkStatus();
}

Status MakeFolder(const Path& path, mode_t mode) {
  std::error_code error;
  if (path.empty() || std::filesystem::is_directory(path, error)) return OkStatus();
  if (!path.has_filename()) return MakeFolder(path.parent_path(), mode);
  RETURN_IF_ERROR(MakeFolder(path.parent_path(), 0755));
  if (mkdir(path.c_str(), mode) == 0) return OkStatus();
  const Status failure = ErrnoError("cannot create the folder {}", path.native());
  return std::filesystem::is_directory(path, error) ? OkStatus() : failure;
}

StatusOr<UniqueFd> LockFile(const Path& path) {
  ASSIGN_OR_RETURN(UniqueFd fd, OpenFile(path, O_RDONLY | O_CREAT));
  if (flock(fd.get(), LOCK_EX | LOCK_NB) == 0) return fd;
  if (errno != EWOULDBLOCK) return ErrnoError("cannot lock {}", path.native());
  return Error(StatusCode::kAlreadyExists, "{} is locked by another process", path.native());
}

}  // namespace beaver
