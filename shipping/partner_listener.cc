#include "shipping/partner_listener.h"

#include <sys/socket.h>

namespace beaver::shipping {

PartnerListener::PartnerListener(EventLoop& loop, UniqueFd socket,
                                 std::shared_ptr<CredentialsFile> credentials)
    : loop_(loop), socket_(std::move(socket)), credentials_(std::move(credentials)) {
  loop_.Watch(socket_.get(), [this] { Accept(); });
}

PartnerListener::~PartnerListener() {
  SetContext(std::nullopt);
  loop_.Forget(socket_.get());
}

void PartnerListener::SetContext(std::optional<Receiver::Context> context) {
  for (Connection& connection : connections_) connection.stop.request_stop();
  connections_.clear();
  context_.reset();
  if (context) context_.emplace(*std::move(context));
}

void PartnerListener::Accept() {
  constexpr size_t kMostConnections = 8;
  sockaddr_storage from{};
  socklen_t size = sizeof from;
  UniqueFd socket(accept4(socket_.get(), reinterpret_cast<sockaddr*>(&from), &size, SOCK_CLOEXEC));
  if (!socket.valid() || !context_) return;
  connections_.remove_if([](const Connection& connection) { return connection.over.load(); });
  const IpAddress source = Endpoint::FromSockaddr(from).address;
  const ShardPlan& plan = context_->plan;
  if (source != plan.partner_endpoint.address) {
    return Report(Failure("a connection came from {}, but its partner {} is at {}",
                          source.ToString(), plan.partner,
                          plan.partner_endpoint.address.ToString()));
  }
  if (connections_.size() >= kMostConnections) return;
  Connection& connection = connections_.emplace_back();
  connection.thread = std::jthread([this, &connection, socket = std::move(socket)]() mutable {
    Serve(std::move(socket), connection.stop);
    connection.over = true;
  });
}

// Only a standby's listener speaks for its shard, and a stray connection not while a stream is up.
void PartnerListener::Report(const Status& status) {
  const absl::MutexLock lock(&mutex_);
  if (context_->plan.site.stage() == v1::SITE_STAGE_STANDBY && !newest_)
    context_->state.Set(StreamState::Phase::kDown, Message(status));
}

void PartnerListener::Serve(UniqueFd socket, const std::stop_source& stop) {
  const ShardPlan& plan = context_->plan;
  const auto link = Link::Accept(std::move(socket),
                                 {credentials_, plan.address, plan.partner, plan.partner_endpoint},
                                 stop.get_token());
  if (!link.ok()) return Report(link.status());
  Receiver receiver(*context_, **link);
  Status status = receiver.Greet();
  if (status.ok()) {
    {
      const absl::MutexLock lock(&mutex_);
      if (newest_) newest_->request_stop();
      newest_ = stop;
    }
    const absl::MutexLock receiving(&receiving_);
    status = receiver.Receive();
    const absl::MutexLock lock(&mutex_);
    if (newest_ == stop) newest_.reset();
  }
  if (!stop.stop_requested()) Report(status);
}

}  // namespace beaver::shipping
