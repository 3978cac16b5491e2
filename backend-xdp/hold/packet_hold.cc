#include "backend-xdp/hold/packet_hold.h"

#include <poll.h>

#include <atomic>
#include <numeric>
#include <thread>

#include "backend-xdp/hold/queue_rule.h"
#include "common/files.h"

namespace beaver::backend {
namespace {

// BPF gives up this long after the agent should have.
constexpr Nanos kWatchdogSlack = 250ms;
// A packet that has its ticket reaches the queue within microseconds, unless it is lost.
constexpr int kStragglerMilliseconds = 50;

}  // namespace

Status PacketHold::Try(Datapath& datapath, uint16_t queue) {
  PacketHold hold(datapath, queue, {});
  RETURN_IF_ERROR(hold.Bind());
  RETURN_IF_ERROR(SocketFinder().Try());
  return TryQueueRule(datapath.hold_fd(), queue);
}

StatusOr<std::unique_ptr<PacketHold>> PacketHold::Arm(Datapath& datapath, uint16_t queue,
                                                      SnapshotId sid, const Limits& limits) {
  std::unique_ptr<PacketHold> hold(new PacketHold(datapath, queue, limits));
  std::ranges::fill(datapath.audits(), beaver_audit{});
  datapath.hold() = {.sid = sid.value(),
                     .time_limit = static_cast<uint64_t>((limits.time + kWatchdogSlack).count())};
  RETURN_IF_ERROR(hold->Bind());
  ASSIGN_OR_RETURN(hold->rule_, AddQueueRule(datapath.hold_fd(), queue));
  std::atomic_ref(datapath.hold().audited).store(1);
  return hold;
}

// The kernel's own limit is above ours, so that the agent can still release in order. Past it,
// packets go on rather than being dropped.
Status PacketHold::Bind() {
  const uint64_t most_packets = 2 * limits_.bytes / BEAVER_HOLD_LEAST_BYTES + 1024;
  return packets_.Bind(queue_, most_packets, PacketQueue::WhenFull::kPass);
}

void PacketHold::ReadQueue(std::span<const pid_t> commands) {
  const std::vector<PacketQueue::Notice> notices = packets_.ReadNotices();
  local_.NoteNewPackets(commands);
  beaver_hold& hold = datapath_.hold();
  for (const PacketQueue::Notice& notice : notices) {
    last_packet_ = notice.id;
    ++queued_;
    if (notice.local && local_.MayPass(*notice.local)) {
      packets_.Accept(notice.id);
      std::atomic_ref(hold.bytes) -= std::max<uint64_t>(notice.size, BEAVER_HOLD_LEAST_BYTES);
    } else if (held_++ == 0) {
      // BPF times only the very first. Later ones are read as they come.
      first_held_ = queued_ == 1 ? KernelTime(Nanos(std::atomic_ref(hold.first_time).load()))
                                 : datapath_.Now();
    }
  }
}

Status PacketHold::Poll(std::span<const pid_t> commands) {
  ReadQueue(commands);
  if (std::atomic_ref(datapath_.hold().bytes).load() <= limits_.bytes) return OkStatus();
  return Failure("the held packets reached hold_size ({})", FormatSize(limits_.bytes));
}

void PacketHold::AcceptAll() {
  if (held_ != 0) packets_.AcceptUpTo(last_packet_);
}

// A slot is in order once it has been seen with nothing on its way. Packets flow on meanwhile, so
// not all slots need be so at the same moment.
uint64_t PacketHold::CountMissing() {
  const auto missing_in = [](beaver_audit* slot) -> uint64_t {
    const uint32_t reached = std::atomic_ref(slot->reached).load();
    return std::max(std::atomic_ref(slot->passed).load(), reached) - reached;
  };
  std::vector<beaver_audit*> open;
  for (beaver_audit& slot : datapath_.audits()) {
    if (missing_in(&slot) != 0) open.push_back(&slot);
  }
  const auto give_up = SteadyClock::now() + std::chrono::milliseconds(kStragglerMilliseconds);
  for (bool last_look = false; !open.empty() && !last_look;) {
    last_look = SteadyClock::now() > give_up;
    std::this_thread::sleep_for(20us);
    std::erase_if(open, [&](beaver_audit* slot) { return missing_in(slot) == 0; });
  }
  return std::transform_reduce(open.begin(), open.end(), uint64_t{0}, std::plus(), missing_in);
}

// BPF takes a ticket for each packet that it queues. New packets keep joining the queue until every
// ticket has been served, and one atomic step then opens the way, so none can overtake.
PacketHold::Result PacketHold::Release() {
  if (std::exchange(released_, true) || !rule_.valid()) return {};
  beaver_hold& hold = datapath_.hold();
  const uint64_t missing = CountMissing();
  std::atomic_ref(hold.audited).store(0);
  const std::atomic_ref tickets(hold.tickets);
  const auto give_up = SteadyClock::now() + limits_.time;
  pollfd more{fd(), POLLIN, 0};
  __u64 served = 0;
  do {
    ReadQueue();
    AcceptAll();
    served = queued_;
  } while (!tickets.compare_exchange_strong(served, served | BEAVER_HOLD_OPEN) &&
           SteadyClock::now() < give_up && poll(&more, 1, kStragglerMilliseconds) > 0);
  const uint64_t before = tickets.fetch_or(BEAVER_HOLD_OPEN);
  const uint64_t issued = (before & BEAVER_HOLD_OPEN) != 0 ? queued_ : before;
  while (queued_ < issued && poll(&more, 1, kStragglerMilliseconds) > 0) {
    ReadQueue();
    AcceptAll();
  }

  Result result{.held = held_ == 0 ? 0ns : datapath_.Now() - first_held_, .packets = held_};
  if (std::atomic_ref(hold.expired).load() != 0) {
    result.status =
        Failure("packets were held for over hold_timeout ({})", FormatDuration(limits_.time));
  } else if (queued_ != issued) {
    result.status = Failure("the queue overflowed: it took {} of {} packets", queued_, issued);
  } else if (missing != 0) {
    result.evaded = true;
    result.status = Failure(
        "{} packet(s) got past the hold: after XDP, something such as a tc ingress filter or an "
        "nftables flowtable takes them before prerouting",
        missing);
  }
  return result;
}

}  // namespace beaver::backend
