#include "common/files.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <array>
#include <map>

#include "common/numbers.h"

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

Status ReplaceFile(const Path& path, std::string_view content) {
  const Path draft = path.native() + ".new";
  ASSIGN_OR_RETURN(const UniqueFd fd, OpenFile(draft, O_WRONLY | O_CREAT | O_TRUNC));
  RETURN_IF_ERROR(WriteAll(fd.get(), content, draft));
  if (fsync(fd.get()) != 0 || rename(draft.c_str(), path.c_str()) != 0) {
    return ErrnoError("cannot write {}", path.native());
  }
  return Sync(path.parent_path());
}

Status WriteAll(int fd, std::string_view data, const Path& path) {
  while (!data.empty()) {
    const ssize_t size = write(fd, data.data(), data.size());
    if (size < 0 && errno != EINTR) return ErrnoError("cannot write {}", path.native());
    if (size > 0) data.remove_prefix(size);
  }
  return OkStatus();
}

Status Sync(const Path& path) {
  ASSIGN_OR_RETURN(const UniqueFd fd, OpenFile(path, O_RDONLY));
  return fsync(fd.get()) == 0 ? OkStatus() : ErrnoError("cannot write {} to disk", path.native());
}

StatusOr<uint64_t> ParseSize(std::string_view text) {
  static const std::map<std::string_view, uint64_t> kUnits = {{"", 1},
                                                              {"B", 1},
                                                              {"KiB", 1ULL << 10},
                                                              {"MiB", 1ULL << 20},
                                                              {"GiB", 1ULL << 30},
                                                              {"TiB", 1ULL << 40},
                                                              {"kB", 1'000},
                                                              {"KB", 1'000},
                                                              {"MB", 1'000'000},
                                                              {"GB", 1'000'000'000},
                                                              {"TB", 1'000'000'000'000}};
  const size_t digits = std::min(text.find_first_not_of("0123456789"), text.size());
  const auto number = ParseUnsigned(text.substr(0, digits));
  const auto unit =
      kUnits.find(text.substr(text.substr(digits).starts_with(' ') ? digits + 1 : digits));
  if (!number || unit == kUnits.end() || *number == 0 || *number > INT64_MAX / unit->second) {
    return Invalid("{} is not a size; write a whole number above zero and a unit, such as 64MiB",
                   Quoted(text));
  }
  return *number * unit->second;
}

std::string FormatSize(uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  const int power = std::min(4, static_cast<int>(std::bit_width(bytes) - 1) / 10);
  return fmt::format("{:.1f} {}iB", static_cast<double>(bytes) / (1ULL << (10 * power)),
                     " KMGT"[power]);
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
