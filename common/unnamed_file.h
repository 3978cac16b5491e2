#pragma once

#include <fcntl.h>

#include <cerrno>
#include <cstdlib>
#include <string>

#include "common/unique_fd.h"

namespace beaver {

// A new file in `folder`, which goes when it is closed. If it is not valid, errno says why.
inline UniqueFd OpenUnnamedFile(const std::string& folder) {
  UniqueFd file(open(folder.c_str(), O_TMPFILE | O_RDWR | O_CLOEXEC, 0600));
  if (file.valid() || errno != EOPNOTSUPP) return file;
  // NFS cannot do that, nor can overlayfs on Linux 6.1.
  std::string name = folder + "/.beaver-XXXXXX";
  file = UniqueFd(mkostemp(name.data(), O_CLOEXEC));
  if (file.valid()) unlink(name.c_str());
  return file;
}

}  // namespace beaver
