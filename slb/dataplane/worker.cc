#include "slb/dataplane/worker.h"

#include <rte_ethdev.h>
#include <rte_rcu_qsbr.h>
#include <rte_ring.h>
#include <sys/eventfd.h>

#include "common/clock.h"
#include "common/files.h"

namespace beaver::slb {
namespace {

// The AF_XDP and AF_PACKET drivers have no receive interrupt and do not hand out their sockets,
// but theirs are the only such sockets in this process.
std::vector<pollfd> FindDriverSockets() {
  std::vector<pollfd> sockets;
  std::error_code error;
  for (const auto& entry : std::filesystem::directory_iterator("/proc/self/fd", error)) {
    const auto fd = static_cast<int>(ParseUnsigned(entry.path().filename().native()).value_or(0));
    int domain = 0;
    socklen_t size = sizeof domain;
    if (getsockopt(fd, SOL_SOCKET, SO_DOMAIN, &domain, &size) == 0 &&
        (domain == AF_XDP || domain == AF_PACKET)) {
      sockets.push_back({fd, POLLIN, 0});
    }
  }
  return sockets;
}

}  // namespace

Worker::Worker(WorkerLinks& links, uint16_t queue, const ForwarderOptions& options,
               FlowTables& flows)
    : links_(links),
      queue_(queue),
      forwarder_(options, flows, queue),
      wakeup_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)),
      sleep_on_(FindDriverSockets()) {
  sleep_on_.push_back({wakeup_.get(), POLLIN, 0});
}

void Worker::Run() {
  rte_rcu_qsbr_thread_register(links_.rcu, queue_);
  rte_rcu_qsbr_thread_online(links_.rcu, queue_);
  std::array<rte_mbuf*, kBurstSize> received;
  while (!links_.stopping.load(std::memory_order_relaxed)) {
    rte_rcu_qsbr_quiescent(links_.rcu, queue_);
    progressed_.store(true, std::memory_order_relaxed);
    if (queue_ == 0 && rte_ring_empty(links_.own_out) == 0) [[unlikely]] {
      SendOwn();
    }

    const size_t count = rte_eth_rx_burst(links_.port, queue_, received.data(), kBurstSize);
    if (count != 0 || forwarder_.holding()) Forward({received.data(), count}, SlbClock::now());
    if (count != 0) continue;
    if (links_.idle == IdleMode::kExit) break;
    if (links_.idle == IdleMode::kSleep) Sleep();
  }
  Forward({}, SlbClock::now() + FragmentTable::kLifetime);  // Gives up on the held fragments.
  rte_rcu_qsbr_thread_offline(links_.rcu, queue_);
  rte_rcu_qsbr_thread_unregister(links_.rcu, queue_);
}

void Worker::Wake() const { eventfd_write(wakeup_.get(), 1); }

void Worker::Forward(Packets received, SlbTime now) {
  Capture(received);
  Forwarder::Result& result =
      forwarder_.Process(received, *links_.tables.load(std::memory_order_acquire), now);
  Send(result.send.span());
  if (result.neighbor.size != 0) [[unlikely]] {
    HandOver(result.neighbor.span());
  }
  if (result.drop.size != 0) rte_pktmbuf_free_bulk(result.drop.packets.data(), result.drop.size);
}

void Worker::Capture(Packets packets) {
  const Tap* tap = links_.tap.load(std::memory_order_acquire);
  if (tap == nullptr) [[likely]] {
    return;
  }
  const SlbTime now = SlbClock::now();
  for (const rte_mbuf* mbuf : packets) {
    const std::span frame(rte_pktmbuf_mtod(mbuf, const uint8_t*), mbuf->data_len);
    if (tap->Matches(frame) && !(capture_limit_.Allow(now) && tap->Send(frame))) {
      forwarder_.counters().Add(Outcome::kCaptureMissed);
    }
  }
}

// A driver may take only a burst at a time, and fragments can make more.
void Worker::Send(Packets packets) {
  Capture(packets);
  while (!packets.empty()) {
    const size_t offered = std::min<size_t>(packets.size(), kBurstSize);
    const size_t sent = rte_eth_tx_burst(links_.port, queue_, packets.data(), offered);
    packets = packets.subspan(sent);
    if (sent != offered) [[unlikely]] {
      forwarder_.counters().Add(Outcome::kSendQueueFull, packets.size());
      rte_pktmbuf_free_bulk(packets.data(), packets.size());
      return;
    }
  }
}

void Worker::HandOver(Packets packets) {
  const size_t queued = rte_ring_enqueue_burst(
      links_.neighbor_in, reinterpret_cast<void**>(packets.data()), packets.size(), nullptr);
  if (queued != 0) eventfd_write(links_.neighbor_event, 1);
  forwarder_.counters().Add(Outcome::kArpQueueFull, packets.size() - queued);
  rte_pktmbuf_free_bulk(packets.data() + queued, packets.size() - queued);
}

void Worker::SendOwn() {
  std::array<rte_mbuf*, kBurstSize> burst;
  while (const size_t count = rte_ring_dequeue_burst(
             links_.own_out, reinterpret_cast<void**>(burst.data()), kBurstSize, nullptr)) {
    Send({burst.data(), count});
  }
}

void Worker::Sleep() {
  // With no socket to wait on, a short nap bounds the delay that a packet sees.
  const timespec longest = ToTimespec(sleep_on_.size() > 1 ? Nanos(100ms) : Nanos(50us));
  rte_rcu_qsbr_thread_offline(links_.rcu, queue_);
  ppoll(sleep_on_.data(), sleep_on_.size(), &longest, nullptr);
  for (const pollfd& source : sleep_on_) {
    // A link that went down leaves an error on the socket, and poll returns at once until it is
    // read.
    int error = 0;
    socklen_t size = sizeof error;
    if ((source.revents & POLLERR) != 0) getsockopt(source.fd, SOL_SOCKET, SO_ERROR, &error, &size);
  }
  eventfd_t ignored = 0;
  if (sleep_on_.back().revents != 0) eventfd_read(wakeup_.get(), &ignored);
  rte_rcu_qsbr_thread_online(links_.rcu, queue_);
}

}  // namespace beaver::slb
