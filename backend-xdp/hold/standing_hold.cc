#include "backend-xdp/hold/standing_hold.h"

#include <atomic>
#include <thread>

#include "backend-xdp/hold/queue_rule.h"

namespace beaver::backend {
namespace {

constexpr uint64_t kMostStandingPackets = 32768;
// From XDP to netfilter takes microseconds, unless the packet is lost or goes another way.
constexpr Nanos kOnItsWay = 2ms;

// Negative if more have reached the hold than XDP has passed.
int32_t MissingIn(beaver_audit& slot) {
  const uint32_t reached = std::atomic_ref(slot.reached).load();
  return static_cast<int32_t>(std::atomic_ref(slot.passed).load() - reached);
}

}  // namespace

StatusOr<std::unique_ptr<StandingHold>> StandingHold::Arm(Datapath& datapath, uint16_t queue,
                                                          Nanos time_limit) {
  std::unique_ptr<StandingHold> hold(new StandingHold(datapath));
  hold->shared_ = {.sid = UINT64_MAX, .time_limit = static_cast<uint64_t>(time_limit.count())};
  RETURN_IF_ERROR(hold->queue_.Bind(queue, kMostStandingPackets, PacketQueue::WhenFull::kDrop));
  ASSIGN_OR_RETURN(hold->rule_, AddQueueRule(datapath.log_hold_fd(), queue, "beaver_log"));
  std::atomic_ref(hold->shared_.audited).store(1);
  hold->HoldFromNextId();
  return hold;
}

StandingHold::~StandingHold() {
  std::atomic_ref(shared_.audited).store(0);
  std::atomic_ref(shared_.sid).store(UINT64_MAX);
  if (!rule_.valid()) return;
  ReadQueue();
  AcceptRead();
}

// If the id is still lower afterwards, no packet can have slipped past.
void StandingHold::HoldFromNextId() {
  do {
    next_ = datapath_.sid().Next();
    std::atomic_ref(shared_.sid).store(next_.value());
  } while (datapath_.sid() >= next_);
}

void StandingHold::SetStride(uint64_t stride) {
  const uint64_t before = std::exchange(stride_, std::max<uint64_t>(stride, 1));
  if (stride_ < before && next_ > datapath_.sid().Next()) HoldFromNextId();
}

void StandingHold::ReadQueue() {
  const std::vector<PacketQueue::Notice> notices = queue_.ReadNotices();
  if (!notices.empty()) unaccepted_ = notices.back().id;
}

void StandingHold::AcceptRead() {
  if (unaccepted_) queue_.AcceptUpTo(*std::exchange(unaccepted_, std::nullopt));
}

// XDP raises the id before a packet is queued. So if the id is still low after some have been read,
// none of them is from beyond the next cut.
void StandingHold::AcceptAllBelowNextCut() {
  ReadQueue();
  if (datapath_.sid() < next_) AcceptRead();
}

// The id is read before the state. A later one would be given a state from before its switch.
bool StandingHold::Serve(const std::function<Status()>& read, const Verdict& on_cut) {
  ReadQueue();
  const IdRun ids{next_, datapath_.sid()};
  if (ids.last < ids.first) {
    AcceptRead();
    std::atomic_ref(shared_.first_time).store(0);
    return false;
  }
  Status status = read();
  next_ = SnapshotId((ids.last.value() / stride_ + 1) * stride_);
  // New packets still join the queue meanwhile, so that they do not overtake.
  AcceptRead();
  AcceptAllBelowNextCut();
  std::atomic_ref(shared_.sid).store(next_.value());
  std::atomic_ref(shared_.first_time).store(0);
  AcceptAllBelowNextCut();

  Status held = Audit();
  if (std::atomic_ref(shared_.expired).exchange(0) != 0)
    held = Failure("the agent was too slow, and packets went on before the cut");
  if (!held.ok())
    HoldFromNextId();  // Those that got past may have been from beyond the next cut too.
  status.Update(held);
  on_cut(ids, status);
  return unaccepted_.has_value();
}

// A slot is in order once it has been seen with nothing on its way. Each starts level again, as a
// bypass or a lost packet would otherwise count against every later cut.
Status StandingHold::Audit() {
  const auto give_up = SteadyClock::now() + kOnItsWay;
  int64_t missing = 0;
  for (beaver_audit& slot : shared_.audits) {
    int32_t own = MissingIn(slot);
    for (; own > 0 && SteadyClock::now() < give_up; own = MissingIn(slot))
      std::this_thread::sleep_for(10us);
    if (own != 0) std::atomic_ref(slot.reached) += own;
    missing += std::max(own, 0);
  }
  if (missing == 0) return OkStatus();
  return Failure(
      "packets get past the hold: after XDP, something such as a tc ingress filter or an nftables "
      "flowtable takes them before prerouting");
}

}  // namespace beaver::backend
