#include "controller/rounds/id_allocator.h"

namespace beaver::controller {

StatusOr<IdRun> IdAllocator::Take(uint64_t count) {
  const IdRun ids{last_.Next(), SnapshotId(last_.value() + count)};
  if (last_.value() + kBlock / 2 > reserved_.value()) {
    const SnapshotId wanted(std::max(last_, reserved_).value() + kBlock);
    const Status status = reservations_.Reserve(group_, wanted);
    if (status.ok()) reserved_ = wanted;
    if (ids.last > reserved_) return Failure("cannot reserve snapshot ids: {}", Message(status));
  }
  last_ = ids.last;
  return ids;
}

}  // namespace beaver::controller
