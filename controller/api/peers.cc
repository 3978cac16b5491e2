#include "controller/api/peers.h"

#include "common/rpc/rpc.h"

namespace beaver::controller {
namespace {

constexpr const char* kRelayedHeader = "beaver-relayed";

bool WasRelayed(const grpc::ServerContext& call) {
  return call.client_metadata().contains(kRelayedHeader);
}

}  // namespace

Status Peers::Relay::Finish(const grpc::Status& status) const {
  Status result = FromGrpc(status);
  if (!absl::IsUnavailable(result) || IsFailover(result)) return result;
  return Failover(fmt::format("cannot reach {}: {}", name, CauseOf(result)));
}

std::vector<v1::ControllerStatus> Peers::All() const {
  return clustered() ? election_->Controllers() : std::vector<v1::ControllerStatus>();
}

Peers::Relay Peers::Open(const v1::ControllerStatus& peer, const grpc::ServerContext& call) const {
  const auto credentials = credentials_ ? credentials_->Current() : nullptr;
  const auto channel = DialController(peer.address(), credentials.get());
  Relay relay{peer.name(), channel, v1::Admin::NewStub(channel),
              grpc::ClientContext::FromServerContext(call)};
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

std::vector<Peers::Relay> Peers::ToOthers(const grpc::ServerContext& call,
                                          bool another_question) const {
  std::vector<Relay> relays;
  if (WasRelayed(call) && !another_question) return relays;
  for (const v1::ControllerStatus& peer : All()) {
    if (peer.name() != election_->name()) relays.push_back(Open(peer, call));
  }
  return relays;
}

StatusOr<Peers::Relay> Peers::ToLeader(const grpc::ServerContext& call) const {
  const std::vector<v1::ControllerStatus> all = All();
  const auto leader = std::ranges::find(all, true, &v1::ControllerStatus::leader);
  if (leader != all.end() && leader->name() != election_->name() && !WasRelayed(call)) {
    Relay relay = Open(*leader, call);
    if (AwaitConnection(relay)) return relay;
  }
  const Status problem = election_->Problem();
  return Failover(problem.ok() ? "no controller leads just now"
                               : "no controller leads; " + Message(problem));
}

}  // namespace beaver::controller
