#include "controller/rounds/id_allocator.h"

namespace beaver::controller {

StatusOr<IdRun> IdAllocator::Take(uint64_t count) {
  const IdRun ids{last_.Next(), SnapshotId(last_.value() + count)};
  const Status status = ReserveAhead();
  if (ids.last > reserved_) {
    return Failure("cannot reserve snapshot ids: {}",
                   status.ok() ? "the store has not answered yet" : Message(status));
  }
  last_ = ids.last;
  return ids;
}

Status IdAllocator::ReserveAhead() {
  reserving_ = false;
  if (last_.value() + kBlock / 2 <= reserved_.value()) return OkStatus();
  const SnapshotId wanted(std::max(last_, reserved_).value() + kBlock);
  ASSIGN_OR_RETURN(const bool done, reservations_.Reserve(group_, wanted));
  reserving_ = !done;
  if (done) reserved_ = wanted;
  return OkStatus();
}

}  // namespace beaver::controller
