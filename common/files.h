// Whole-file reads and writes, with errors that name the file.
#pragma once

#include <filesystem>
#include <string>
#include <string_view>

#include "common/status.h"
#include "common/unique_fd.h"

namespace beaver {

using Path = std::filesystem::path;

inline constexpr size_t kMaxTextFileBytes = size_t{16} << 20;

// open(2) with O_CLOEXEC.
StatusOr<UniqueFd> OpenFile(const Path& path, int flags, mode_t mode = 0600);

// A path that opens the same file as `fd` does, within this process.
inline Path DescriptorPath(const UniqueFd& fd) { return fmt::format("/proc/self/fd/{}", fd.get()); }

// Refuses a file of over kMaxTextFileBytes.
StatusOr<std::string> ReadFile(const Path& path);

Status WriteFile(const Path& path, std::string_view content);

// After a crash, the file has either its old content or all of the new. Only its owner may read it.
Status ReplaceFile(const Path& path, std::string_view content);

// Writes all of `data`. `path` is for the error.
Status WriteAll(int fd, std::string_view data, const Path& path);

// Makes a file's content durable, or the names in a folder.
Status Sync(const Path& path);

// "512", "64MiB", "10 GB".
StatusOr<uint64_t> ParseSize(std::string_view text);
// For people: "1.5 MiB".
std::string FormatSize(uint64_t bytes);

// Creates the folder, with `mode`, and its parents. One that exists is left as it is.
Status MakeFolder(const Path& path, mode_t mode);

// Takes an exclusive lock, held until the descriptor closes. kAlreadyExists if someone has it.
StatusOr<UniqueFd> LockFile(const Path& path);

}  // namespace beaver
