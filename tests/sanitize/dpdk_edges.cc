// Tells ThreadSanitizer of the ordering inside Debian's DPDK, which is not instrumented. The linker
// sends the SLB's calls to the __wrap_ functions.

#include <rte_launch.h>
#include <rte_mbuf.h>
#include <rte_rcu_qsbr.h>
#include <sanitizer/tsan_interface.h>

#include <array>
#include <span>

namespace {

struct Launch {
  lcore_function_t* function;
  void* argument;
};

std::array<Launch, RTE_MAX_LCORE> launches;
rte_mempool_ops original_pool_ops;

int RunLaunch(void* entry) {
  __tsan_acquire(entry);
  const Launch& launch = *static_cast<Launch*>(entry);
  const int result = launch.function(launch.argument);
  __tsan_release(entry);
  return result;
}

int ReturnBuffers(rte_mempool* pool, void* const* buffers, unsigned count) {
  for (void* buffer : std::span(buffers, count)) __tsan_release(buffer);
  return original_pool_ops.enqueue(pool, buffers, count);
}

int TakeBuffers(rte_mempool* pool, void** buffers, unsigned count) {
  const int result = original_pool_ops.dequeue(pool, buffers, count);
  for (void* buffer : std::span(buffers, result == 0 ? count : 0)) __tsan_acquire(buffer);
  return result;
}

}  // namespace

// NOLINTBEGIN(bugprone-reserved-identifier,readability-identifier-naming)
extern "C" {

decltype(rte_eal_remote_launch) __real_rte_eal_remote_launch;
decltype(rte_eal_mp_wait_lcore) __real_rte_eal_mp_wait_lcore;
decltype(rte_pktmbuf_pool_create) __real_rte_pktmbuf_pool_create;

// A worker runs after its launch, and before the wait for it returns.
int __wrap_rte_eal_remote_launch(lcore_function_t* function, void* argument, unsigned lcore) {
  launches.at(lcore) = {function, argument};
  __tsan_release(&launches[lcore]);
  return __real_rte_eal_remote_launch(RunLaunch, &launches[lcore], lcore);
}

void __wrap_rte_eal_mp_wait_lcore() {
  __real_rte_eal_mp_wait_lcore();
  for (Launch& launch : launches) __tsan_acquire(&launch);
}

// The same steps from DPDK's inline functions, whose atomics are instrumented here.
void __wrap_rte_rcu_qsbr_synchronize(rte_rcu_qsbr* rcu, unsigned reader) {
  const uint64_t token = rte_rcu_qsbr_start(rcu);
  if (reader != RTE_QSBR_THRID_INVALID) rte_rcu_qsbr_quiescent(rcu, reader);
  rte_rcu_qsbr_check(rcu, token, /*wait=*/true);
}

// A buffer goes back to the pool before another thread takes it.
rte_mempool* __wrap_rte_pktmbuf_pool_create(const char* name, unsigned count, unsigned cache_size,
                                            uint16_t private_size, uint16_t room, int node) {
  rte_mempool* pool =
      __real_rte_pktmbuf_pool_create(name, count, cache_size, private_size, room, node);
  if (pool == nullptr) return nullptr;
  if (rte_mempool_ops* ops = rte_mempool_get_ops(pool->ops_index); ops->enqueue != ReturnBuffers) {
    original_pool_ops = *ops;
    ops->enqueue = ReturnBuffers;
    ops->dequeue = TakeBuffers;
  }
  return pool;
}
}
// NOLINTEND(bugprone-reserved-identifier,readability-identifier-naming)
