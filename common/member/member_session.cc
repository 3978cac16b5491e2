#include "common/member/member_session.h"

#include <spdlog/spdlog.h>

#include "beaver/v1/membership.grpc.pb.h"
#include "common/rpc/rpc.h"
#include "common/rpc/tls_finding.h"
#include "common/udp_socket.h"

namespace beaver {
namespace {

constexpr Nanos kReconnectDelay = 200ms;

}  // namespace

MemberSession::MemberSession(EventLoop& loop, MemberSettings settings, v1::Hello hello,
                             DatagramKeys& keys, AssignmentHandler on_assignment,
                             OrderHandler on_order)
    : loop_(loop),
      settings_(std::move(settings)),
      hello_(std::move(hello)),
      keys_(keys),
      on_assignment_(std::make_shared<AssignmentHandler>(std::move(on_assignment))),
      on_order_(std::make_shared<OrderHandler>(std::move(on_order))),
      controllers_(settings_.controllers),
      rotation_(controllers_.size()) {
  // With a key that nobody has, no datagram gets in before the first stream.
  if (settings_.credentials) keys_.Set(Incarnation(hello_.incarnation()), DatagramKeys::NewKey());
  thread_ = std::thread([this] { Run(); });
}

MemberSession::~MemberSession() {
  {
    const absl::MutexLock lock(&mutex_);
    stopping_ = true;
    if (open_call_ != nullptr) open_call_->TryCancel();
  }
  thread_.join();
}

void MemberSession::Send(v1::MemberUpdate update) {
  if (update.has_report())
    AddTlsFinding(*update.mutable_report()->mutable_findings(), settings_.credentials.get());
  const absl::MutexLock lock(&mutex_);
  if (open_call_ == nullptr || answered_stream_ != stream_number_) return;
  outbox_.push_back(std::move(update));
}

void MemberSession::Collect(Metrics& metrics) {
  metrics.AddGauge({"controller_connected", "Whether the stream to the controller is up."}, {},
                   connected() ? 1 : 0);
  AddExpiryMetric(metrics, settings_.credentials.get());
}

bool MemberSession::connected() {
  const absl::MutexLock lock(&mutex_);
  return open_call_ != nullptr && answered_stream_ == stream_number_;
}

void MemberSession::Reload(const StatusOr<MemberSettings>& reread) {
  if (!reread.ok())
    return spdlog::error("keeping the running settings: {}", Message(reread.status()));
  if (settings_.credentials) settings_.credentials->ReadAgain();
  const absl::MutexLock lock(&mutex_);
  const std::string current = controllers_[rotation_.current()].ToString();
  controllers_ = reread->controllers;
  const auto kept = std::ranges::find(controllers_, current, &HostPort::ToString);
  const bool stale =
      kept == controllers_.end() ||
      (settings_.credentials && settings_.credentials->Current() != stream_credentials_);
  std::rotate(controllers_.begin(), kept, controllers_.end());
  rotation_ = ServerRotation(controllers_.size());
  reloaded_ = stale && open_call_ != nullptr;
  if (reloaded_) open_call_->TryCancel();
  spdlog::info("reloaded the controllers and the certificate; other settings need a restart");
}

void MemberSession::Run() {
  SetUpGrpc();
  grpc_init();  // Or gRPC would shut down and start again between attempts.
  while (const std::optional<HostPort> controller = NextController()) {
    MoveOn(*controller, RunOneStream(*controller));
  }
}

std::optional<HostPort> MemberSession::NextController() {
  const absl::MutexLock lock(&mutex_);
  return stopping_ ? std::nullopt : std::optional(controllers_[rotation_.current()]);
}

void MemberSession::MoveOn(const HostPort& controller, const Status& why) {
  const absl::MutexLock lock(&mutex_);
  if (std::exchange(reloaded_, false)) return;
  const bool unreachable = absl::IsUnavailable(why) && !IsFailover(why);
  const std::string error = unreachable ? CauseOf(why) : Message(why);
  if (!stopping_ && error != std::exchange(last_errors_[controller.ToString()], error)) {
    spdlog::warn("no session with the controller at {}, retrying: {}", controller.ToString(),
                 error);
  }
  if (rotation_.MoveOn(!unreachable, SteadyClock::now())) {
    mutex_.AwaitWithTimeout(absl::Condition(&stopping_), absl::FromChrono(kReconnectDelay));
  }
}

StatusOr<v1::MemberUpdate> MemberSession::Greet(const Endpoint& controller) {
  ASSIGN_OR_RETURN(const IpAddress source, SourceAddressTowards(controller));
  v1::MemberUpdate greeting;
  v1::Hello& hello = *greeting.mutable_hello() = hello_;
  hello.set_name(settings_.name);
  hello.set_control_endpoint(Endpoint{source, settings_.control_port}.ToString());
  if (settings_.credentials) {
    hello.set_datagram_key(DatagramKeys::NewKey());
    keys_.Set(Incarnation(hello.incarnation()), hello.datagram_key());
  }
  return greeting;
}

Status MemberSession::RunOneStream(const HostPort& address) {
  const auto credentials = settings_.credentials ? settings_.credentials->Current() : nullptr;
  if (credentials) RETURN_IF_ERROR(credentials->certificate.CheckInDate());
  ASSIGN_OR_RETURN(const Endpoint controller, address.Resolve());
  ASSIGN_OR_RETURN(const v1::MemberUpdate greeting, Greet(controller));
  const auto stub = v1::Membership::NewStub(DialController(controller, credentials.get()));
  grpc::ClientContext call;
  {
    const absl::MutexLock lock(&mutex_);
    if (stopping_) return OkStatus();
    ++stream_number_;
    open_call_ = &call;
    stream_credentials_ = credentials;
    outbox_ = {greeting};
  }
  const auto stream = stub->Join(&call);
  std::thread writer([&] {
    while (const auto update = NextUpdate()) {
      if (!stream->Write(*update)) return;
    }
  });
  v1::Instruction instruction;
  for (bool first = true; stream->Read(&instruction); first = false) {
    if (first) spdlog::info("joined the controller at {}", controller.ToString());
    last_errors_.clear();
    if (instruction.has_assignment()) {
      Deliver(std::move(*instruction.mutable_assignment()), controller);
    } else {
      Deliver(instruction);
    }
  }
  {
    const absl::MutexLock lock(&mutex_);
    open_call_ = nullptr;
    undelivered_.reset();
  }
  writer.join();
  return FromGrpc(stream->Finish());
}

// Only the newest assignment matters, so a busy loop skips those in between.
void MemberSession::Deliver(v1::Assignment assignment, const Endpoint& controller) {
  const absl::MutexLock lock(&mutex_);
  undelivered_ = std::move(assignment);
  loop_.Post(
      [this, weak_handler = std::weak_ptr(on_assignment_), controller, number = stream_number_] {
        const auto handler = weak_handler.lock();
        if (!handler) return;
        absl::ReleasableMutexLock inner_lock(&mutex_);
        if (number != stream_number_) return;
        const auto newest = std::exchange(undelivered_, std::nullopt);
        inner_lock.Release();
        answered_stream_ = number;
        if (newest) (*handler)(*newest, controller);
      });
}

void MemberSession::Deliver(v1::Instruction order) {
  loop_.Post([weak_handler = std::weak_ptr(on_order_), order = std::move(order)] {
    if (const auto handler = weak_handler.lock()) (*handler)(order);
  });
}

std::optional<v1::MemberUpdate> MemberSession::NextUpdate() {
  const absl::MutexLock lock(&mutex_, absl::Condition(this, &MemberSession::HasNextUpdate));
  if (open_call_ == nullptr) return std::nullopt;
  v1::MemberUpdate update = std::move(outbox_.front());
  outbox_.pop_front();
  return update;
}

}  // namespace beaver
