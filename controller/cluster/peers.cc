#include "controller/cluster/peers.h"

#include "common/rpc/rpc.h"

namespace beaver::controller {
namespace {

constexpr const char* kRelayedHeader = "beaver-relayed";

}  // namespace

bool Peers::WasRelayed(const grpc::ServerContext& call) {
  return call.client_metadata().contains(kRelayedHeader);
}

Status Peers::Relay::Finish(const grpc::Status& status) const {
  Status result = FromGrpc(status);
  if (!absl::IsUnavailable(result) || IsFailover(result)) return result;
  return Failover(fmt::format("cannot reach {}: {}", name, CauseOf(result)));
}

std::vector<v1::ControllerStatus> Peers::All() const {
  return clustered() ? election_->Controllers() : std::vector<v1::ControllerStatus>();
}

std::set<std::string> Peers::Names() const {
  std::set<std::string> names;
  for (const v1::ControllerStatus& controller : All()) names.insert(controller.name());
  return names;
}

Peers::Relay Peers::Open(const v1::ControllerStatus& peer, const grpc::ServerContext* call) const {
  const auto credentials = credentials_ ? credentials_->Current() : nullptr;
  const auto channel = DialController(peer.address(), credentials.get());
  Relay relay{peer.name(), channel, v1::Admin::NewStub(channel),
              call != nullptr ? grpc::ClientContext::FromServerContext(*call)
                              : std::make_unique<grpc::ClientContext>()};
  relay.context->AddMetadata(kRelayedHeader, "1");
  return relay;
}

// A silent leader is usually replaced before the attempt to connect times out.
bool Peers::AwaitConnection(const Relay& relay) const {
  for (auto state = relay.channel->GetState(true);
       state == GRPC_CHANNEL_IDLE || state == GRPC_CHANNEL_CONNECTING;
       state = relay.channel->GetState(true)) {
    if (std::ranges::count(All(), relay.name, &v1::ControllerStatus::name) == 0) return false;
    relay.channel->WaitForStateChange(state, std::chrono::system_clock::now() + 100ms);
  }
  return true;
}

std::vector<Peers::Relay> Peers::ToOthers(Nanos limit) const {
  std::vector<Relay> relays;
  for (const v1::ControllerStatus& peer : All()) {
    if (peer.name() == election_->name()) continue;
    relays.push_back(Open(peer, nullptr));
    relays.back().context->set_deadline(std::chrono::system_clock::now() +
                                        limit * static_cast<int64_t>(relays.size()));
  }
  return relays;
}

std::unique_ptr<grpc::ClientContext> Peers::NewContext(Nanos limit) {
  auto context = std::make_unique<grpc::ClientContext>();
  context->AddMetadata(kRelayedHeader, "1");
  context->set_deadline(std::chrono::system_clock::now() + limit);
  return context;
}

StatusOr<Peers::Relay> Peers::ToLeader(const grpc::ServerContext& call) const {
  const std::vector<v1::ControllerStatus> all = All();
  const auto leader = std::ranges::find(all, true, &v1::ControllerStatus::leader);
  if (leader != all.end() && leader->name() != election_->name() && !WasRelayed(call)) {
    Relay relay = Open(*leader, &call);
    if (AwaitConnection(relay)) return relay;
  }
  const Status problem = election_->Problem();
  return Failover(problem.ok() ? "no controller leads just now"
                               : "no controller leads; " + Message(problem));
}

}  // namespace beaver::controller
