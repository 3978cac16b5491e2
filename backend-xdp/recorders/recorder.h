// What each kind of recorder implements, in a folder of its own. agent/recorder_kinds.cc lists the
// kinds.
#pragma once

#include "backend-xdp/config/settings.h"
#include "backend-xdp/datapath/datapath.h"
#include "backend-xdp/protocol/cut_machine.h"
#include "backend-xdp/recorders/loader.h"
#include "backend-xdp/recorders/state_sender.h"
#include "common/event_loop.h"
#include "common/model/findings.h"
#include "common/model/recorder_abilities.h"
#include "shipping/shard.h"

namespace beaver::backend {

// All of one kind's recorders on this backend, which may be none. Use it on the loop only.
class Recorder {
 public:
  virtual ~Recorder() = default;

  // Declares each, and what it can do, with DeclareRecorder.
  virtual void Introduce(v1::Hello& hello) const = 0;

  // For work that must come before Arm, and takes a while. One kind at most may need that. `done`
  // runs on the loop, unless another order is armed first.
  virtual bool NeedsPreparing(const Order& /*order*/) const { return false; }
  virtual void Prepare(const Order& /*order*/, const EventLoop::Task& /*done*/) {}

  // Replaces the order before.
  virtual Arming Arm(const Order& order) = 0;
  // The backend has reached `sid`. A state for an id must hold nothing that follows from a packet
  // with that id or a later one. When in doubt, send an error.
  virtual void Record(const GroupParams& params, SnapshotId sid) = 0;

  // Null unless it has a recorder of this name that may be restored.
  virtual std::shared_ptr<Loader> LoaderOf(const std::string& /*name*/) { return nullptr; }

  // For the one that ships a log, if any. The host is set up for `plan` already.
  virtual void FollowSite(const std::optional<shipping::ShardPlan>& /*plan*/) {}
  virtual shipping::Shard* shard() { return nullptr; }

  // An earlier agent has run here.
  virtual void NoteRestart() {}

  // Finds out whether each could work. It is called every second or so.
  virtual void Check() {}
  virtual std::string Problem() const { return ""; }     // For "beaverctl status".
  virtual void Examine(Findings& /*findings*/) const {}  // For "beaverctl doctor".
};

// What the agent offers a recorder. All of it outlives the recorder.
struct RecorderContext {
  EventLoop& loop;
  const Settings& settings;
  Datapath& datapath;
  StateSender& sender;
  // For one that holds packets to call, on the loop, once they flow again.
  EventLoop::Task on_released;
  shipping::Shard::Events shard_events;
};

// One kind's entries under `recorders` in the backend's file.
class RecorderSettings {
 public:
  // One of them, and what surrounds it.
  struct Entry {
    // Its `name`, checked.
    std::string Name() const;

    const YamlValue& keys;
    const YamlValue& root;
    const Settings& settings;
    Path folder;  // Relative paths count from here.
  };

  virtual ~RecorderSettings() = default;

  // Returns the recorder's name. An error is left in the file.
  virtual std::string Add(const Entry& entry) = 0;
  // In place of Add, if the file has no `recorders`.
  virtual void AddDefault() {}

  // What it needs of the BPF programs.
  virtual void Configure(Datapath::Options& /*options*/) const {}
  // For "beaver-backend check-recorder". Nothing unless it has a recorder of this name.
  virtual std::optional<Status> Try(const std::string& name, const Settings& settings,
                                    const std::stop_token& stop) const = 0;
  // These settings outlive the recorder.
  virtual StatusOr<std::unique_ptr<Recorder>> Open(const RecorderContext& context) const = 0;
};

inline void DeclareRecorder(v1::Hello& hello, const std::string& name, v1::RecorderKind kind,
                            const RecorderAbilities& abilities) {
  (*hello.mutable_recorders())[name] = kind;
  (*hello.mutable_abilities())[name] = abilities.ToProto();
}

}  // namespace beaver::backend
