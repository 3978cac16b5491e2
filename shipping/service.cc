#include "shipping/service.h"

#include "common/unnamed_file.h"

namespace beaver::shipping {

StatusOr<UniqueFd> OpenScratchFile(const Path& folder) {
  RETURN_IF_ERROR(MakeFolder(folder, 0700));
  UniqueFd file = OpenUnnamedFile(folder);
  if (!file.valid()) return ErrnoError("cannot make a file in {}", folder.native());
  return file;
}

}  // namespace beaver::shipping
