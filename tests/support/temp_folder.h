#pragma once

#include "common/files.h"

namespace beaver::test {

// A new folder, which goes with this object.
class TempFolder {
 public:
  TempFolder();
  TempFolder(const TempFolder&) = delete;
  TempFolder& operator=(const TempFolder&) = delete;
  ~TempFolder();

  // Returns the file's path.
  Path Write(const std::string& name, std::string_view content) const;

  const Path& path() const { return path_; }

 private:
  Path path_;
};

// A file system of its own at `path`, to run out of space on. Needs root.
class SmallDisk {
 public:
  SmallDisk(Path path, size_t bytes);
  SmallDisk(const SmallDisk&) = delete;
  SmallDisk& operator=(const SmallDisk&) = delete;
  ~SmallDisk();

  void Resize(size_t bytes) const;
  const Path& path() const { return path_; }

 private:
  void Mount(size_t bytes, unsigned flags) const;

  Path path_;
};

}  // namespace beaver::test
