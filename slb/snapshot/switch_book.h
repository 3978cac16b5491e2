#pragma once

#include <deque>
#include <functional>
#include <memory>

#include "slb/snapshot/sid_cell.h"

namespace beaver::slb {

// An SLB's side of the protocol for one group: it publishes each switch, and remembers when that
// took effect, so that a repeated or overtaken INIT gets a true answer.
class SwitchBook {
 public:
  static constexpr size_t kRemembered = 1024;

  using Clock = std::function<SlbTime()>;

  SwitchBook(Incarnation self, std::shared_ptr<SidCell> cell)
      : self_(self), cell_(std::move(cell)) {}

  // A new generation starts at its opening id, and supersedes all that was pending.
  void SetGeneration(Generation generation, SnapshotId reserved);

  // Answers INIT with ACK if all of its ids have been passed, and otherwise with RECEIPT, as it
  // does PROBE. The datagram had arrived by `received`.
  std::variant<Datagram, DatagramDrop> Answer(const Datagram& request, SlbTime received,
                                              const Clock& clock);

  // The highest id that has been stamped or scheduled.
  SnapshotId highest() const { return highest_; }

 private:
  struct Entry {
    SidCell::Run run;
    SlbTime published;
  };

  std::optional<DatagramDrop> Check(const Datagram& request) const;
  const Entry* Find(IdRun ids) const;
  bool Enter(IdRun ids, const Init& init, const Clock& clock);
  Ack::Passing Describe(const Entry& entry) const;

  Incarnation self_;
  std::shared_ptr<SidCell> cell_;
  Generation generation_;
  SnapshotId reserved_;
  SnapshotId highest_;
  SnapshotId forgotten_;       // It cannot say when it passed this id or any below.
  std::deque<Entry> entries_;  // By their last id.
  std::vector<SidCell::Run> pending_;
};

}  // namespace beaver::slb
