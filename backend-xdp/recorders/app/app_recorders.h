#pragma once

#include <list>
#include <map>

#include "backend-xdp/libbeaver/wire.h"
#include "backend-xdp/recorders/app/app_loader.h"
#include "backend-xdp/recorders/app/settings.h"
#include "backend-xdp/recorders/job.h"

namespace beaver::backend {

// The agent's side of libbeaver: the programs that are attached, and the states they owe. It never
// waits for a program. Use it on the loop only.
class AppRecorders : public Recorder {
 public:
  static StatusOr<std::unique_ptr<Recorder>> Open(
      const RecorderContext& context, const std::vector<AppRecorderSettings>& recorders);
  ~AppRecorders() override;

  void Introduce(v1::Hello& hello) const override;
  Arming Arm(const Order& order) override;
  void Record(const GroupParams& params, SnapshotId sid) override;
  std::shared_ptr<Loader> LoaderOf(const std::string& name) override;
  std::string Problem() const override;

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
    uint64_t abilities = 0;  // As kReady gives them.
    uint64_t loads_sent = 0;
    std::shared_ptr<AppLoader::Request> loading;  // The last of those, until it is answered.
    bool loaded = false;
  };

  AppRecorders(const RecorderContext& context, const std::vector<AppRecorderSettings>& recorders)
      : loop_(context.loop),
        settings_(context.settings),
        recorders_(recorders),
        datapath_(context.datapath),
        sender_(context.sender) {}

  Status Listen();
  void Accept();
  void Receive(Program& program);
  bool Welcome(Program& program, const std::string& name);
  void AssignSlots();
  void Collect(Program& program, wire::Received state);
  void Expect(Program& program);
  void Drop(Program& program);
  void Fail(Program& program, const Status& why);
  Status CheckLoadable(const AppRecorderSettings& recorder, const std::string& slot,
                       bool has_state);
  void StartLoad(const AppRecorderSettings& recorder, const std::string& slot,
                 std::shared_ptr<AppLoader::Request> request);
  static void EndLoad(Program& program, const Status& result);
  Program* FindSlot(const std::string& slot);
  Status CheckProcesses(const AppRecorderSettings& recorder) const;
  uint64_t MaskOf(const AppRecorderSettings& recorder) const;

  EventLoop& loop_;
  const Settings& settings_;
  const std::vector<AppRecorderSettings>& recorders_;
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
