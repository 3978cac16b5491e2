#include "controller/id_allocator.h"

namespace beaver::controller {

StatusOr<SnapshotId> IdAllocator::Take() {
  if (last_.value() + kBlock / 2 > reserved_.value()) {
    const SnapshotId wanted(std::max(last_, reserved_).value() + kBlock);
    const Status status = ledger_.Reserve(group_, wanted);
    if (status.ok()) reserved_ = wanted;
    if (last_ >= reserved_) return Failure("cannot reserve snapshot ids: {}", Message(status));
  }
  last_ = last_.Next();
  return last_;
}

}  // namespace beaver::controller
