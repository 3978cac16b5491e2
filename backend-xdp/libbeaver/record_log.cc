#include "backend-xdp/libbeaver/record_log.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstring>
#include <random>
#include <system_error>

namespace beaver::lib {
namespace {

uint64_t RandomName() {
  std::random_device device;
  return std::uniform_int_distribution<uint64_t>(1)(device);
}

}  // namespace

RecordLog::RecordLog(size_t ring_bytes)
    : ring_bytes_(ring_bytes),
      memory_(memfd_create("beaver-log", MFD_CLOEXEC | MFD_ALLOW_SEALING)) {
  const size_t size = wire::kLogRingOffset + ring_bytes;
  void* memory = MAP_FAILED;
  if (memory_.valid() && ftruncate(fd(), static_cast<off_t>(size)) == 0 &&
      fcntl(fd(), F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW) == 0)
    memory = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, fd(), 0);
  if (memory == MAP_FAILED) throw std::system_error(errno, std::generic_category());
  page_ = static_cast<wire::LogPage*>(memory);
  page_->origin = RandomName();
  page_->history = RandomName();
}

RecordLog::~RecordLog() { munmap(page_, wire::kLogRingOffset + ring_bytes_); }

void RecordLog::Write(uint64_t offset, const void* data, size_t size) {
  char* ring = reinterpret_cast<char*>(page_) + wire::kLogRingOffset;
  const size_t start = offset % ring_bytes_;
  const size_t first = std::min(size, ring_bytes_ - start);
  std::memcpy(ring + start, data, first);
  std::memcpy(ring, static_cast<const char*>(data) + first, size - first);
}

// One that is too large for the ring leaves a gap, which the agent takes for an overflow.
void RecordLog::Append(std::string_view record) {
  const auto size = static_cast<uint32_t>(record.size());
  const std::lock_guard lock(mutex_);
  const uint64_t start = page_->end.load(std::memory_order_relaxed);
  const uint64_t end = start + sizeof size + record.size();
  page_->overwriting.exchange(end);
  if (end - start <= ring_bytes_) {
    Write(start, &size, sizeof size);
    if (size != 0) Write(start + sizeof size, record.data(), size);
  }
  if (page_->applied_copy.load(std::memory_order_relaxed) != 0) page_->applied_copy = 0;
  page_->end.store(end, std::memory_order_release);
}

void RecordLog::NoteCut(uint64_t first, uint64_t last, bool sound) {
  wire::GuardCut& cut = page_->cuts[page_->cut_count % page_->cuts.size()];
  cut.first = first;
  cut.last = last;
  cut.history = sound ? page_->history.load() : 0;
  cut.offset = page_->end.load();
  cut.time = std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
  ++page_->cut_count;
}

void RecordLog::NoteStateReplaced() {
  page_->applied_copy = 0;
  page_->history = RandomName();
  page_->recovered = 1;
}

}  // namespace beaver::lib
