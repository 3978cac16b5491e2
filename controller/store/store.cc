#include "controller/store/store.h"

namespace beaver::controller {

StatusOr<std::unique_ptr<Store>> Store::Open(const Path& path, const Retention& retention,
                                             Disk& disk) {
  ASSIGN_OR_RETURN(auto folder, StoreFolder::Open(path, disk));
  auto store = std::make_unique<Store>(std::move(folder), retention);
  RETURN_IF_ERROR(store->snapshots.RemoveOrphans());
  return store;
}

}  // namespace beaver::controller
