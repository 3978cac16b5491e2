#pragma once

#include <functional>
#include <map>

#include "common/event_loop.h"
#include "common/metrics.h"
#include "common/model/findings.h"
#include "common/rpc/datagram_socket.h"
#include "controller/fleet/fleet.h"
#include "controller/runtime/subscription.h"

namespace beaver::controller {

// Connects the Fleet to the clock, the UDP socket and the members' streams. Use it on the loop
// only.
class FleetDriver {
 public:
  using Outlet = std::function<void(std::shared_ptr<const v1::Instruction>)>;

  FleetDriver(EventLoop& loop, Fleet& fleet, UdpSocket socket, Findings findings);

  // Instructions for the session go to `outlet` until Leave. Null tells it to end the stream.
  StatusOr<SessionId> Join(const v1::Hello& hello, Outlet outlet);
  Status OnUpdate(SessionId session, const v1::MemberUpdate& update);
  void Leave(SessionId session);

  // These return the group's name. After an error, the request's callbacks never run.
  StatusOr<std::string> Submit(const std::string& vip, const std::string& group, Request request);
  StatusOr<std::string> Subscribe(const v1::WatchRequest& request,
                                  const std::shared_ptr<Subscription>& subscription);
  // Also stops the watch that the subscription started, if that is still running.
  void Unsubscribe(const std::string& group, const std::shared_ptr<Subscription>& subscription);

  // Asks every SLB, and returns their names. Answers go to `on_answer` for as long as it lives.
  using TraceSink = std::function<void(const v1::Trace&)>;
  std::vector<std::string> Trace(const v1::TraceRequest& flow,
                                 const std::shared_ptr<TraceSink>& on_answer);

  v1::FleetStatus Describe();
  void Collect(Metrics& metrics);

  // Follow any change through this with Poll.
  Fleet& fleet() { return fleet_; }

  // Carries out the fleet's decisions.
  void Poll();

  // Fails all requests and sends nothing more. Otherwise, as the streams close one by one, the
  // SLBs that are still connected would be told to empty their pools.
  void Freeze(const Status& why);

  // For one of several controllers. StepDown freezes and ends the streams, and Lead thaws.
  void StepDown(const Status& why);
  void Lead() { frozen_ = OkStatus(); }
  // Nothing is sent while `holds` returns false.
  void RequireMandate(std::function<bool()> holds) { mandate_ = std::move(holds); }

  // Why it is frozen, if it is.
  const Status& serving() const { return frozen_; }

 private:
  void PollSoon();
  void OnTraceAnswer(SessionId session, v1::TraceAnswer answer);

  EventLoop& loop_;
  Fleet& fleet_;
  DatagramSocket socket_;
  EventLoop::Timer timer_;
  SessionId last_session_;
  std::map<SessionId, Outlet> outlets_;
  std::map<SessionId, Incarnation> incarnations_;
  std::multimap<std::string, std::shared_ptr<Subscription>> subscriptions_;
  std::map<std::string, std::shared_ptr<Subscription>> watchers_;
  std::map<std::string, VerdictCounts> counts_;
  std::map<uint64_t, std::weak_ptr<TraceSink>> traces_;
  uint64_t last_trace_ = 0;
  const Findings findings_;
  bool poll_posted_ = false;
  Status frozen_;
  std::function<bool()> mandate_;
};

}  // namespace beaver::controller
