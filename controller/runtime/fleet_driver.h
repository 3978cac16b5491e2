#pragma once

#include <functional>
#include <map>

#include "common/rpc/datagram_socket.h"
#include "controller/fleet/fleet.h"
#include "controller/runtime/background_reservations.h"

namespace beaver::controller {

// Owns the Fleet, and connects it to the clock, the UDP socket and the members' streams. Whatever
// changes the fleet goes through it, and it carries out the decisions that follow. It never waits
// for a disk or for etcd. Use it on the loop only.
class FleetDriver {
 public:
  using Outlet = std::function<void(std::shared_ptr<const v1::Instruction>)>;

  FleetDriver(EventLoop& loop, UdpSocket socket, EventLoop& store_loop, IdStore& ids);

  // Returns what `change` returns.
  template <typename Function>
  auto Change(Function change) {
    BEAVER_CHECK(loop_.IsOwner());
    PollSoon();
    return change(fleet_);
  }
  const Fleet& fleet() const { return fleet_; }

  void Configure(v1::Services services, const std::vector<OpenedGroup>& groups);
  const v1::Services& services() const { return services_; }

  // Instructions for the session go to `outlet` until Leave. Null tells it to end the stream.
  StatusOr<SessionId> Join(const v1::Hello& hello, Outlet outlet);
  Status OnUpdate(SessionId session, const v1::MemberUpdate& update);
  void Leave(SessionId session);
  void Instruct(SessionId session, std::shared_ptr<const v1::Instruction> instruction);

  // With every change so far carried out.
  const Fleet& Settled();
  v1::FleetStatus Describe();
  v1::StandbyStatus DescribeSites() const;
  const Counters<DatagramDrop>& drops() const { return socket_.drops(); }

  // Fails all requests and sends nothing more. Otherwise, as the streams close one by one, the
  // SLBs that are still connected would be told to empty their pools.
  void Freeze(const Status& why);
  void OnFreeze(std::function<void(const Status&)> task) { on_freeze_ = std::move(task); }
  // Why it is frozen, if it is.
  const Status& serving() const { return frozen_; }

  bool leads() const { return frozen_.ok() && (!mandate_ || mandate_()); }

  // For one of several controllers. StepDown freezes and ends the streams. A term then starts with
  // Forget, Configure and Lead.
  void StepDown(const Status& why);
  void Forget();
  void Lead();
  // Nothing is sent while `holds` returns false.
  void RequireMandate(std::function<bool()> holds) { mandate_ = std::move(holds); }

 private:
  void Poll();
  void PollSoon();

  EventLoop& loop_;
  BackgroundReservations reservations_;
  Fleet fleet_{reservations_, ControllerClock::now()};
  v1::Services services_;
  DatagramSocket socket_;
  EventLoop::Timer timer_;
  SessionId last_session_;
  std::map<SessionId, Outlet> outlets_;
  std::map<SessionId, Incarnation> incarnations_;
  bool poll_posted_ = false;
  Status frozen_;
  std::function<void(const Status&)> on_freeze_;
  std::function<bool()> mandate_;
};

}  // namespace beaver::controller
