#include "slb/dataplane/dataplane.h"

#include <rte_launch.h>
#include <rte_malloc.h>
#include <rte_mbuf.h>
#include <rte_rcu_qsbr.h>
#include <rte_ring.h>
#include <sys/eventfd.h>

#include "common/daemon.h"

namespace beaver::slb {
namespace {

constexpr unsigned kNeighborQueueSize = 512;

int RunWorker(void* worker) {
  static_cast<Worker*>(worker)->Run();
  return 0;
}

std::vector<unsigned> WorkerLcores(size_t count) {
  std::vector<unsigned> lcores;
  for (unsigned lcore = -1; lcores.size() < count;)
    lcores.push_back(lcore = rte_get_next_lcore(lcore, /*skip_main=*/1, /*wrap=*/0));
  return lcores;
}

// DPDK would give the node of the CPU with the lcore's number, which --lcores can map elsewhere.
bool RunsOn(unsigned lcore, int node) {
  const rte_cpuset_t cpus = rte_lcore_cpuset(lcore);
  for (int cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
    const Path link = fmt::format("/sys/devices/system/node/node{}/cpu{}", node, cpu);
    if (CPU_ISSET(cpu, &cpus) && access(link.c_str(), F_OK) != 0) return false;
  }
  return true;
}

}  // namespace

Dataplane::Dataplane(const Port& port, const ForwarderOptions& options)
    : port_(port), flows_(port.queues(), options.flows, RandomBits()) {}

StatusOr<std::unique_ptr<Dataplane>> Dataplane::Create(const Port& port, IdleMode idle,
                                                       ForwarderOptions options) {
  if (rte_lcore_count() <= port.queues()) {
    return Failure(
        "{} workers and the control thread need {} lcores, but DPDK has {}; see its -l "
        "and --lcores",
        port.queues(), port.queues() + 1, rte_lcore_count());
  }
  options.offloads = port.offloads();
  options.buffers = port.pool();
  std::unique_ptr<Dataplane> dataplane(new Dataplane(port, options));
  dataplane->neighbor_event_ = UniqueFd(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  WorkerLinks& links = dataplane->links_;
  links.port = port.id();
  links.idle = idle;
  links.neighbor_event = dataplane->neighbor_fd();
  links.neighbor_in =
      rte_ring_create("neighbor_in", kNeighborQueueSize, SOCKET_ID_ANY, RING_F_SC_DEQ);
  links.own_out =
      rte_ring_create("own_out", kNeighborQueueSize, SOCKET_ID_ANY, RING_F_SP_ENQ | RING_F_SC_DEQ);
  links.rcu = static_cast<rte_rcu_qsbr*>(
      rte_zmalloc("rcu", rte_rcu_qsbr_get_memsize(port.queues()), RTE_CACHE_LINE_SIZE));
  if (links.neighbor_in == nullptr || links.own_out == nullptr || links.rcu == nullptr) {
    return Failure("DPDK is out of memory");
  }
  rte_rcu_qsbr_init(links.rcu, port.queues());
  dataplane->Publish(std::make_unique<Tables>());
  for (uint16_t queue = 0; queue < port.queues(); ++queue) {
    dataplane->workers_.push_back(
        std::make_unique<Worker>(links, queue, options, dataplane->flows_));
  }
  return dataplane;
}

Dataplane::~Dataplane() {
  Stop();
  rte_ring_free(links_.neighbor_in);
  rte_ring_free(links_.own_out);
  rte_free(links_.rcu);
}

void Dataplane::Start() {
  const std::vector<unsigned> lcores = WorkerLcores(workers_.size());
  for (size_t i = 0; i < lcores.size(); ++i)
    rte_eal_remote_launch(RunWorker, workers_[i].get(), lcores[i]);
}

std::vector<unsigned> Dataplane::DistantWorkers() const {
  std::vector<unsigned> lcores = WorkerLcores(workers_.size());
  std::erase_if(lcores,
                [&](unsigned lcore) { return port_.node() < 0 || RunsOn(lcore, port_.node()); });
  return lcores;
}

void Dataplane::Stop() {
  links_.stopping = true;
  for (const auto& worker : workers_) worker->Wake();
  Wait();
}

void Dataplane::Wait() { rte_eal_mp_wait_lcore(); }

void Dataplane::Publish(std::unique_ptr<const Tables> tables) {
  links_.tables.store(tables.get());
  rte_rcu_qsbr_synchronize(links_.rcu, RTE_QSBR_THRID_INVALID);
  tables_ = std::move(tables);
}

bool Dataplane::MadeProgress() {
  return std::ranges::count(workers_, false, &Worker::MadeProgress) == 0;
}

void Dataplane::SetTap(std::unique_ptr<const Tap> tap) {
  links_.tap.store(tap.get());
  rte_rcu_qsbr_synchronize(links_.rcu, RTE_QSBR_THRID_INVALID);
  tap_ = std::move(tap);
}

void Dataplane::ReceiveNeighborFrames(const std::function<void(std::span<const uint8_t>)>& handle) {
  eventfd_t ignored = 0;
  eventfd_read(neighbor_fd(), &ignored);
  void* entry = nullptr;
  for (unsigned left = rte_ring_count(links_.neighbor_in); left > 0; --left) {
    if (rte_ring_dequeue(links_.neighbor_in, &entry) != 0) break;
    auto* mbuf = static_cast<rte_mbuf*>(entry);
    handle({rte_pktmbuf_mtod(mbuf, const uint8_t*), mbuf->data_len});
    rte_pktmbuf_free(mbuf);
  }
}

void Dataplane::SendOwn(std::span<const uint8_t> frame) {
  rte_mbuf* mbuf = port_.NewPacket(frame);
  if (mbuf != nullptr && rte_ring_enqueue(links_.own_out, mbuf) != 0) rte_pktmbuf_free(mbuf);
  workers_.front()->Wake();
}

uint64_t Dataplane::CountProbeAnswers(TargetIndex backend) const {
  uint64_t sum = 0;
  for (const auto& worker : workers_) sum += worker->forwarder().probe_answers(backend);
  return sum;
}

std::map<std::string, uint64_t> Dataplane::ReadCounters(bool zeros_too) const {
  std::map<std::string, uint64_t> totals;
  for (const auto& worker : workers_) worker->forwarder().counters().AddTo(totals, zeros_too);
  if (const uint64_t missed = port_.ReadStats().missed; zeros_too || missed != 0) {
    totals["drop_port_missed"] = missed;
  }
  return totals;
}

}  // namespace beaver::slb
