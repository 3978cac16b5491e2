#include "tests/support/temp_folder.h"

#include <sys/mount.h>

#include "tests/support/matchers.h"

namespace beaver::test {

TempFolder::TempFolder() {
  std::string pattern = std::filesystem::temp_directory_path() / "beaver-test-XXXXXX";
  if (mkdtemp(pattern.data()) == nullptr) Must(ErrnoError("cannot create {}", pattern));
  path_ = pattern;
}

TempFolder::~TempFolder() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
}

Path TempFolder::Write(const std::string& name, std::string_view content) const {
  Must(WriteFile(path_ / name, content));
  return path_ / name;
}

SmallDisk::SmallDisk(Path path, size_t bytes) : path_(std::move(path)) {
  Must(MakeFolder(path_, 0755));
  Mount(bytes, 0);
}

SmallDisk::~SmallDisk() { umount2(path_.c_str(), MNT_DETACH); }

void SmallDisk::Resize(size_t bytes) const { Mount(bytes, MS_REMOUNT); }

void SmallDisk::Mount(size_t bytes, unsigned flags) const {
  if (mount("tmpfs", path_.c_str(), "tmpfs", flags, fmt::format("size={}", bytes).c_str()) != 0) {
    Must(ErrnoError("cannot mount {}", path_.native()));
  }
}

}  // namespace beaver::test
