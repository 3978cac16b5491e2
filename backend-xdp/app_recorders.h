#pragma once

#include <list>
#include <map>

#include "backend-xdp/job.h"
#include "backend-xdp/libbeaver/wire.h"
#include "backend-xdp/settings.h"
#include "backend-xdp/state_sender.h"
#include "common/event_loop.h"

namespace beaver::backend {

// The agent's side of libbeaver: the programs that are attached, and the states they owe. It never
// waits for a program. Use it on the loop only.
class AppRecorders {
 public:
  static StatusOr<std::unique_ptr<AppRecorders>> Open(EventLoop& loop, const Settings& settings,
                                                      Datapath& datapath, StateSender& sender);
  ~AppRecorders();

  // Replaces the previous order. Returns the recorders that cannot follow this one.
  std::vector<v1::RecorderResult> Arm(const Order& order);
  void OnCut(SnapshotId sid);

  std::string Problem() const;

 private:
  // One attached process.
  struct Program {
    // Whether the process that connected has ended, and left the socket to a child.
    bool Orphaned() const;

    UniqueFd socket;
    const AppRecorderSettings* recorder = nullptr;
    std::string
        slot;  // Its name in snapshots. Empty if the recorder has all its processes already.
    std::optional<SnapshotId> ready_after;
    std::optional<SnapshotId> owed;  // The next id whose state it has to send.
    std::optional<EventLoop::Timer> timeout;
  };

  AppRecorders(EventLoop& loop, const Settings& settings, Datapath& datapath, StateSender& sender)
      : loop_(loop), settings_(settings), datapath_(datapath), sender_(sender) {}

  Status Listen();
  void Accept();
  void Receive(Program& program);
  bool Welcome(Program& program, const std::string& name);
  void AssignSlots();
  void Collect(Program& program, wire::Received state);
  void Expect(Program& program);
  void Drop(Program& program);
  void Fail(Program& program, const Status& why);
  Program* FindSlot(const std::string& slot);
  Status CheckProcesses(const AppRecorderSettings& recorder) const;
  uint64_t MaskOf(const AppRecorderSettings& recorder) const;

  EventLoop& loop_;
  const Settings& settings_;
  Datapath& datapath_;
  StateSender& sender_;
  UniqueFd lock_;
  UniqueFd listener_;
  std::map<int, Program> programs_;
  std::string stranger_;  // The last name asked for that no recorder has.
  Order order_;
  SnapshotId reached_;
  std::list<Job> uploads_;
};

}  // namespace beaver::backend
