#include "ratelimit/driver/introducer.h"

#include <grpcpp/grpcpp.h>
#include <spdlog/spdlog.h>

#include "beaver/v1/gossip.grpc.pb.h"
#include "common/rpc/rpc.h"
#include "common/udp_socket.h"

namespace beaver::ratelimit {
namespace {

constexpr Nanos kIntroductionRetry = 500ms;
constexpr Nanos kIntroductionRenewal = 1min;
constexpr Nanos kIntroductionLimit = 3s;

}  // namespace

Introducer::Introducer(HostPort controller, std::shared_ptr<CredentialsFile> credentials,
                       Hooks hooks)
    : controller_(std::move(controller)),
      credentials_(std::move(credentials)),
      hooks_(std::move(hooks)) {}

Introducer::~Introducer() { stop_.request_stop(); }

void Introducer::Step() {
  if (paused_ || SteadyClock::now() < (needed_ ? next_try_ : next_renewal_)) return;
  const Status status = Introduce();
  next_try_ = SteadyClock::now() + (absl::IsUnimplemented(status) ? 10 : 1) * kIntroductionRetry;
  next_renewal_ = status.ok() ? next_try_ + kIntroductionRenewal : next_try_;
  if (!status.ok() && status != last_ && !stop_.stop_requested()) {
    spdlog::warn("no membership server at {}, retrying: {}", controller_.ToString(),
                 absl::IsUnavailable(status) ? CauseOf(status) : Message(status));
  }
  last_ = status;
}

Status Introducer::Introduce() {
  SetUpGrpc();
  const auto credentials = credentials_ ? credentials_->Current() : nullptr;
  ASSIGN_OR_RETURN(const Endpoint controller, controller_.Resolve());
  ASSIGN_OR_RETURN(const IpAddress source, SourceAddressTowards(controller));
  if (hooks_.before_dialling) hooks_.before_dialling(controller);
  const IpAddress& own_address = hooks_.listening.address;
  const bool everywhere = own_address == IpAddress() || own_address == IpAddress::FromV4(0);
  gossip::Card own = hooks_.own;
  own.set_endpoint(Endpoint{everywhere ? source : own_address, hooks_.listening.port}.ToString());

  grpc::ClientContext call;
  call.set_deadline(std::chrono::system_clock::now() + kIntroductionLimit);
  const std::stop_callback cancel(stop_.get_token(), [&] { call.TryCancel(); });
  gossip::Card theirs;
  const Status status =
      FromGrpc(gossip::Introductions::Stub(DialController(controller, credentials.get()))
                   .Introduce(&call, own, &theirs));
  if (absl::IsUnimplemented(status)) return Error(status.code(), "it is too old for limits");
  RETURN_IF_ERROR(status);
  ASSIGN_OR_RETURN(const Endpoint listed, Endpoint::Parse(theirs.endpoint()));
  theirs.set_endpoint(Endpoint{controller.address, listed.port}.ToString());
  hooks_.on_card(std::move(theirs));
  return OkStatus();
}

}  // namespace beaver::ratelimit
