// Tells ThreadSanitizer of the ordering inside Debian's gRPC and Abseil, which are not
// instrumented. Each function here takes the place of the library's, calls it, and notes what it
// guarantees.

#include <absl/status/status.h>
#include <absl/synchronization/mutex.h>
#include <dlfcn.h>
#include <grpc/grpc.h>
#include <grpcpp/support/server_callback.h>
#include <sanitizer/tsan_interface.h>

#include <bit>
#include <cstdlib>

extern "C" void AnnotateIgnoreWritesBegin(const char* file, int line);
extern "C" void AnnotateIgnoreWritesEnd(const char* file, int line);

namespace {

// The library's definition of `own`. A member function takes its object as the first argument.
template <typename Result, typename... Arguments>
auto* Original(Result (*own)(Arguments...)) {
  Dl_info symbol{};
  const bool exported = dladdr(reinterpret_cast<void*>(own), &symbol) != 0 && symbol.dli_sname;
  void* original = exported ? dlsym(RTLD_NEXT, symbol.dli_sname) : nullptr;
  if (original == nullptr) std::abort();
  return reinterpret_cast<Result (*)(Arguments...)>(original);
}

// In the Itanium ABI, a pointer to a member that is not virtual starts with the function's address.
template <typename Class, typename Result, typename... Arguments>
auto* Original(Result (Class::*own)(Arguments...)) {
  struct Parts {
    Result (*function)(Class*, Arguments...);
    ptrdiff_t adjustment;
  };
  return Original(std::bit_cast<Parts>(own).function);
}

// While one exists, TSan passes over this thread's reads and writes.
struct Unseen {
  Unseen() { AnnotateIgnoreWritesBegin(__FILE__, __LINE__); }
  ~Unseen() { AnnotateIgnoreWritesEnd(__FILE__, __LINE__); }
};

grpc_event Completed(grpc_event event) {
  if (event.type == GRPC_OP_COMPLETE) __tsan_acquire(event.tag);
  return event;
}

}  // namespace

// An operation starts and ends before its tag comes out of the completion queue.

grpc_call_error grpc_call_start_batch(grpc_call* call, const grpc_op* ops, size_t nops, void* tag,
                                      void* reserved) {
  static auto* const kOriginal = Original(grpc_call_start_batch);
  __tsan_release(tag);
  return kOriginal(call, ops, nops, tag, reserved);
}

// This one is in no public header.
struct grpc_cq_completion;
void grpc_cq_end_op(grpc_completion_queue* cq, void* tag, absl::Status error,
                    void (*done)(void*, grpc_cq_completion*), void* done_argument,
                    grpc_cq_completion* storage, bool internal) {
  static auto* const kOriginal = Original(grpc_cq_end_op);
  __tsan_release(tag);
  kOriginal(cq, tag, std::move(error), done, done_argument, storage, internal);
}

grpc_event grpc_completion_queue_next(grpc_completion_queue* cq, gpr_timespec deadline,
                                      void* reserved) {
  static auto* const kOriginal = Original(grpc_completion_queue_next);
  return Completed(kOriginal(cq, deadline, reserved));
}

grpc_event grpc_completion_queue_pluck(grpc_completion_queue* cq, void* tag, gpr_timespec deadline,
                                       void* reserved) {
  static auto* const kOriginal = Original(grpc_completion_queue_pluck);
  return Completed(kOriginal(cq, tag, deadline, reserved));
}

// A reactor's reactions end before its OnDone, also when it is the library that counts down to 0.

void grpc::internal::ServerCallbackCall::ScheduleOnDone(bool inline_ondone) {
  static auto* const kOriginal = Original(&ServerCallbackCall::ScheduleOnDone);
  __tsan_acquire(&callbacks_outstanding_);
  kOriginal(this, inline_ondone);
}

// Copies of a Status count up inline, but down in the library, which frees the shared part at 0.
// That is one step, so no edge can be put within it, and TSan is told to pass over the free.

void absl::Status::UnrefNonInlined(uintptr_t rep) {
  static auto* const kOriginal = Original(&Status::UnrefNonInlined);
  const Unseen unseen;
  kOriginal(rep);
}

// All of our locks and gRPC's are Abseil's, which are built on futexes. A waiter's condition is
// evaluated within the library, with the lock held but outside these edges, and so is passed over.

void absl::Mutex::Lock() {
  static auto* const kOriginal = Original(&Mutex::Lock);
  kOriginal(this);
  __tsan_acquire(this);
}

bool absl::Mutex::TryLock() {
  static auto* const kOriginal = Original(&Mutex::TryLock);
  const bool locked = kOriginal(this);
  if (locked) __tsan_acquire(this);
  return locked;
}

void absl::Mutex::Unlock() {
  static auto* const kOriginal = Original(&Mutex::Unlock);
  __tsan_release(this);
  const Unseen unseen;
  kOriginal(this);
}

void absl::Mutex::LockWhen(const Condition& cond) {
  static auto* const kOriginal = Original(&Mutex::LockWhen);
  const Unseen unseen;
  kOriginal(this, cond);
  __tsan_acquire(this);
}

bool absl::Mutex::AwaitWithTimeout(const Condition& cond, Duration timeout) {
  static auto* const kOriginal = Original(&Mutex::AwaitWithTimeout);
  __tsan_release(this);
  const Unseen unseen;
  const bool holds = kOriginal(this, cond, timeout);
  __tsan_acquire(this);
  return holds;
}

void absl::CondVar::Wait(Mutex* mu) {
  static auto* const kOriginal = Original(&CondVar::Wait);
  __tsan_release(mu);
  kOriginal(this, mu);
  __tsan_acquire(mu);
}

bool absl::CondVar::WaitWithDeadline(Mutex* mu, Time deadline) {
  static auto* const kOriginal = Original(&CondVar::WaitWithDeadline);
  __tsan_release(mu);
  const bool timed_out = kOriginal(this, mu, deadline);
  __tsan_acquire(mu);
  return timed_out;
}

bool absl::CondVar::WaitWithTimeout(Mutex* mu, Duration timeout) {
  static auto* const kOriginal = Original(&CondVar::WaitWithTimeout);
  __tsan_release(mu);
  const bool timed_out = kOriginal(this, mu, timeout);
  __tsan_acquire(mu);
  return timed_out;
}
