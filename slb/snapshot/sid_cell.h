#pragma once

#include <array>
#include <atomic>
#include <span>

#include "proto/wire/datagram.h"

namespace beaver::slb {

// The id that a group's packets are stamped with, as a function of the time. Workers evaluate it
// for each burst, so a scheduled switch happens on time even if no thread is running then.
//
// One thread publishes; any number read, and a writer that stalls cannot hold them up.
class SidCell {
 public:
  static constexpr size_t kMostRuns = 32;

  struct Run {
    // Zero before its start.
    SnapshotId At(SlbTime now) const {
      if (now < schedule.start) return {};
      if (schedule.period == 0ns) return ids.last;
      return std::min(ids.last,
                      SnapshotId(ids.first.value() + (now - schedule.start) / schedule.period));
    }

    IdRun ids;
    Schedule schedule;
  };

  // The id is the largest that `floor` or any run gives. Every read that starts after this returns
  // sees it, as the last store is sequentially consistent.
  void Publish(SnapshotId floor, std::span<const Run> runs = {}) {
    const uint64_t version = version_.load() + 1;
    Edition& edition = editions_[version % editions_.size()];
    std::atomic_thread_fence(std::memory_order_release);
    edition.floor.store(floor, kRelaxed);
    edition.count.store(runs.size(), kRelaxed);
    for (size_t i = 0; i < runs.size(); ++i) edition.runs[i].Store(runs[i]);
    version_.store(version);
  }

  SnapshotId At(SlbTime now) const {
    while (true) {
      const uint64_t version = version_.load(std::memory_order_acquire);
      const Edition& edition = editions_[version % editions_.size()];
      SnapshotId sid = edition.floor.load(kRelaxed);
      for (size_t i = edition.count.load(kRelaxed); i-- > 0;) {
        const Run run = edition.runs[i].Load();
        if (run.ids.last > sid) sid = std::max(sid, run.At(now));  // Mostly one division in all.
      }
      std::atomic_thread_fence(std::memory_order_acquire);
      // Unless the writer has come all the way round to this edition meanwhile.
      if (version_.load(kRelaxed) - version < editions_.size() - 1) [[likely]] {
        return sid;
      }
    }
  }

 private:
  static constexpr auto kRelaxed = std::memory_order_relaxed;

  struct SharedRun {
    void Store(const Run& run) {
      first.store(run.ids.first, kRelaxed);
      last.store(run.ids.last, kRelaxed);
      start.store(run.schedule.start, kRelaxed);
      period.store(run.schedule.period, kRelaxed);
    }
    Run Load() const {
      return {{first.load(kRelaxed), last.load(kRelaxed)},
              {start.load(kRelaxed), period.load(kRelaxed)}};
    }

    std::atomic<SnapshotId> first;
    std::atomic<SnapshotId> last;
    std::atomic<SlbTime> start;
    std::atomic<Nanos> period;
  };

  struct Edition {
    std::atomic<SnapshotId> floor;
    std::atomic<size_t> count;
    std::array<SharedRun, kMostRuns> runs;
  };

  alignas(64) std::atomic<uint64_t> version_;
  std::array<Edition, 4> editions_;
};

// For a packet that a backend has sent to its own group's VIP, carrying its id. That loop is
// shorter than tau_min, so the id must go on; and if it cannot be trusted, the packet is a bypass.
constexpr SnapshotId StampForCarried(SnapshotId own, SnapshotId carried, bool from_member) {
  return from_member && std::min(own, carried) != SnapshotId() ? std::max(own, carried)
                                                               : SnapshotId();
}

}  // namespace beaver::slb
