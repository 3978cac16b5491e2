#include "controller/runtime/fleet_driver.h"

#include "controller/fleet/site_status.h"

namespace beaver::controller {
namespace {

// A lease that has run out by our clock may yet be renewed.
constexpr Nanos kMandateRetry = 50ms;

Moment ToMoment(const Timestamp& stamp) { return {ControllerTime(stamp.time), stamp.source}; }

}  // namespace

FleetDriver::FleetDriver(EventLoop& loop, UdpSocket socket, EventLoop& store_loop, IdStore& ids)
    : loop_(loop),
      reservations_(loop, store_loop, ids, [this] { PollSoon(); }),
      socket_(std::move(socket)),
      timer_(loop, [this] { Poll(); }) {
  loop.Watch(socket_.fd(), [this] { Poll(); });
}

void FleetDriver::Configure(v1::Services services, const std::vector<OpenedGroup>& groups) {
  for (const OpenedGroup& group : groups) reservations_.Add(group);
  services_ = std::move(services);
  const Status status = Change([&](Fleet& fleet) { return fleet.Configure(services_); });
  BEAVER_CHECK(status.ok());  // Only opening a group can fail, and that is done.
}

StatusOr<SessionId> FleetDriver::Join(const v1::Hello& hello, Outlet outlet) {
  RETURN_IF_ERROR(frozen_);
  last_session_ = last_session_.Next();
  RETURN_IF_ERROR(Change([&](Fleet& fleet) { return fleet.Join(last_session_, hello); }));
  outlets_[last_session_] = std::move(outlet);
  incarnations_[last_session_] = Incarnation(hello.incarnation());
  socket_.keys().Set(Incarnation(hello.incarnation()), hello.datagram_key());
  return last_session_;
}

Status FleetDriver::OnUpdate(SessionId session, const v1::MemberUpdate& update) {
  if (update.has_heartbeat()
          ? fleet_.OnHeartbeat(session, update.heartbeat(), ControllerClock::now())
          : !update.has_report()) {
    PollSoon();
  }
  return fleet_.OnUpdate(session, update);
}

void FleetDriver::Leave(SessionId session) {
  outlets_.erase(session);
  if (fleet_.Leave(session)) socket_.keys().Set(incarnations_[session], "");
  incarnations_.erase(session);
  PollSoon();
}

void FleetDriver::Instruct(SessionId session, std::shared_ptr<const v1::Instruction> instruction) {
  if (const auto outlet = outlets_.find(session); outlet != outlets_.end()) {
    outlet->second(std::move(instruction));
  }
}

const Fleet& FleetDriver::Settled() {
  Poll();
  return fleet_;
}

v1::FleetStatus FleetDriver::Describe() {
  v1::FleetStatus status = Settled().Describe();
  socket_.drops().AddTo(*status.mutable_counters());
  return status;
}

v1::StandbyStatus FleetDriver::DescribeSites() const {
  return controller::DescribeSites(fleet_, services_, ControllerClock::now(), WallClockNow());
}

// Answers that are waiting come first, or a busy controller would resend what needs no resending,
// and become busier still.
void FleetDriver::Poll() {
  constexpr int kMostAnswers = 4096;
  socket_.ReceiveSome(
      [this](const Datagram& datagram, const UdpSocket::Received& envelope) {
        const std::optional<Timestamp> departure = socket_.Departure(datagram.ticket);
        return fleet_.OnDatagram(datagram,
                                 {ToMoment(envelope.arrival),
                                  departure ? std::optional(ToMoment(*departure)) : std::nullopt});
      },
      kMostAnswers);
  if (!frozen_.ok()) return;
  if (mandate_ && !mandate_()) return timer_.After(kMandateRetry);
  const Fleet::Decisions decisions = fleet_.Poll(ControllerClock::now());
  for (const auto& [to, datagram] : decisions.datagrams) socket_.Send(datagram, to);
  for (const auto& [session, instruction] : decisions.instructions) Instruct(session, instruction);
  timer_.After(std::min<Nanos>(decisions.next_poll - ControllerClock::now(), 1h));
}

// After the updates that are already queued, so that a burst of them makes one generation.
void FleetDriver::PollSoon() {
  if (std::exchange(poll_posted_, true)) return;
  loop_.Post([this] {
    poll_posted_ = false;
    Poll();
  });
}

void FleetDriver::Freeze(const Status& why) {
  frozen_ = why;
  fleet_.FailRequests(why);
  if (on_freeze_) on_freeze_(why);
}

void FleetDriver::StepDown(const Status& why) {
  Freeze(why);
  for (const auto& [session, outlet] : std::exchange(outlets_, {})) outlet(nullptr);
}

void FleetDriver::Forget() {
  BEAVER_CHECK(!frozen_.ok());
  fleet_ = Fleet(reservations_, ControllerClock::now());
  reservations_.Clear();
}

void FleetDriver::Lead() {
  frozen_ = OkStatus();
  PollSoon();
}

}  // namespace beaver::controller
