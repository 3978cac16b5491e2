// A backend's side of the protocol: when to arm, when to record, and when FIN may go. It has no
// socket, clock or thread, so the simulator runs it too.
#pragma once

#include <optional>

#include "backend-xdp/protocol/order.h"
#include "backend-xdp/protocol/seen_bypass.h"
#include "beaver/v1/membership.pb.h"
#include "proto/wire/datagram.h"

namespace beaver::backend {

// The group that a backend is in, as its latest assignment has it.
struct GroupParams {
  GroupId group;
  std::string group_name;
  Generation generation;
  SnapshotId reserved;
  Endpoint controller;
  bool takes_steps = false;  // The controller understands RecordedState.steps.
  bool ships_log = false;    // Rounds run all the time, and only an order asks for any state.
};

// What recorders make of an order.
struct Arming {
  std::vector<v1::RecorderResult> failures;
  bool holds_packets = false;  // From the order's id on, until CutMachine::OnReleased.
};

class CutMachine {
 public:
  // What it reads and acts on. None of these may call back into the machine.
  class Backend {
   public:
    virtual ~Backend() = default;

    // A packet may raise the id at any moment.
    virtual SnapshotId Sid() const = 0;
    virtual void RaiseSid(SnapshotId sid) = 0;

    // Replaces the order before. One for no recorder only cancels that.
    virtual Arming Arm(const Order& order) = 0;
    // Has the recorders take their state for the ids up to `sid`, which the backend has reached.
    virtual void Record(const GroupParams& params, SnapshotId sid) = 0;

    virtual SeenBypass LastBypass() = 0;
    virtual KernelTime Now() const = 0;
    virtual void SendFin(const Datagram& fin, const Endpoint& to) = 0;

    // OnCutByPacket is due when a packet raises the id, or at once if one has since ClearCut.
    virtual void ListenForCuts() = 0;
    // Stops listening. RecordAndFin is due after `delay`.
    virtual void RecordAfter(Nanos delay) = 0;
    // Forgets that a packet has raised the id, and any RecordAfter.
    virtual void ClearCut() = 0;
  };

  CutMachine(Backend& backend, Incarnation self) : backend_(backend), self_(self) {}

  // Nothing if the backend is in no group. Call RecordAndFin once the host follows them.
  void SetParams(std::optional<GroupParams> params);
  // Whether the host is set up as the params say. Until then, no FIN goes.
  void SetApplied(bool applied) { applied_ = applied; }

  // Returns the answer, if one is due.
  std::optional<v1::Armed> OnOrder(const v1::Order& order);
  // The order as the recorders get it, if the backend is in a group.
  std::optional<Order> Read(const v1::Order& order) const;
  // Call RecordAndFin after the last that is not dropped. One FIN answers them all.
  std::optional<DatagramDrop> OnMark(const Datagram& datagram);
  void OnCutByPacket();
  // The recorders that held packets have their state, and the packets flow again.
  void OnReleased();

  // Safe at any time.
  void RecordAndFin();

 private:
  void Disarm();

  Backend& backend_;
  const Incarnation self_;
  std::optional<GroupParams> params_;
  bool applied_ = false;
  std::optional<SnapshotId> hold_from_;  // Until the backend is seen to have reached it.
  bool holding_ = false;
  SnapshotId recorded_;
  SeenBypass last_bypass_{};  // As of when `recorded_` was fixed.
  bool in_rush_ = false;
};

}  // namespace beaver::backend
