#include "controller/hub.h"

namespace beaver::controller {
namespace {

Status Stopping() { return Error(StatusCode::kUnavailable, "the controller is stopping"); }

}  // namespace

Hub::Hub(EventLoop& loop, Fleet& fleet, UdpSocket socket)
    : loop_(loop), fleet_(fleet), socket_(std::move(socket)), timer_(loop, [this] { Poll(); }) {
  loop.Watch(socket_.fd(), [this] {
    socket_.ReceiveSome([this](const Datagram& datagram, const Endpoint&) {
      return fleet_.OnDatagram(datagram, ControllerClock::now());
    });
    Poll();
  });
  PollSoon();
}

StatusOr<SessionId> Hub::Join(const v1::Hello& hello, Outlet outlet) {
  last_session_ = last_session_.Next();
  const Status status = fleet_.Join(last_session_, hello);
  PollSoon();
  RETURN_IF_ERROR(status);
  outlets_[last_session_] = std::move(outlet);
  return last_session_;
}

Status Hub::OnUpdate(SessionId session, const v1::MemberUpdate& update) {
  if (!update.has_report()) PollSoon();
  return fleet_.OnUpdate(session, update);
}

void Hub::Leave(SessionId session) {
  outlets_.erase(session);
  fleet_.Leave(session);
  PollSoon();
}

void Hub::TakeSnapshot(const v1::TakeSnapshotRequest& request,
                       std::function<void(StatusOr<Outcome>)> done) {
  if (frozen_) {
    done(Stopping());
    return;
  }
  fleet_.TakeSnapshot(request, ControllerClock::now(), std::move(done));
  Poll();
}

v1::FleetStatus Hub::Describe() {
  Poll();
  v1::FleetStatus status = fleet_.Describe();
  socket_.drops().AddTo(*status.mutable_counters());
  return status;
}

void Hub::Poll() {
  if (frozen_) return;
  const Fleet::Decisions decisions = fleet_.Poll(ControllerClock::now());
  for (const auto& [to, datagram] : decisions.datagrams) socket_.Send(datagram, to);
  for (const auto& [session, instruction] : decisions.instructions) {
    if (const auto outlet = outlets_.find(session); outlet != outlets_.end())
      outlet->second(instruction);
  }
  timer_.After(std::min<Nanos>(decisions.next_poll - ControllerClock::now(), 1h));
}

// After the updates that are already queued, so that a burst of them makes one generation.
void Hub::PollSoon() {
  if (std::exchange(poll_posted_, true)) return;
  loop_.Post([this] {
    poll_posted_ = false;
    Poll();
  });
}

void Hub::Freeze() {
  frozen_ = true;
  fleet_.FailRequests(Stopping());
}

}  // namespace beaver::controller
