// Tar streams, through libarchive.
#pragma once

#include "common/model/state_codec.h"

struct archive;

namespace beaver::ctl {

// Writes a file's content to the sink that it is given.
using ByteSource = std::function<Status(const ByteSink&)>;

class TarWriter {
 public:
  explicit TarWriter(int fd);

  Status Add(const std::string& path, uint64_t size, const ByteSource& content);
  // Without this, the stream has no end, so that whoever reads it knows that it is not whole.
  Status Finish();

 private:
  Status Check(bool ok) const;

  std::unique_ptr<archive, int (*)(archive*)> archive_;
  bool opened_;
};

// Calls `visit` for each regular file.
Status ReadTar(
    int fd, const std::function<Status(const std::string& path, const ByteSource& content)>& visit);

}  // namespace beaver::ctl
