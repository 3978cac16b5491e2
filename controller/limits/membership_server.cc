#include "controller/limits/membership_server.h"

#include "common/member/member_settings.h"
#include "ratelimit/driver/gossip_socket.h"
#include "ratelimit/driver/introducer.h"
#include "ratelimit/driver/limit_metrics.h"

namespace beaver::controller {
namespace {

ratelimit::Time ServerTime() { return ratelimit::Time(SteadyClock::now().time_since_epoch()); }

}  // namespace

// All but the constructor, the destructor and Call belongs to its thread.
class MembershipServer::Running {
 public:
  Running(const Options& options, UdpSocket socket) : options_(options) {
    card_.set_incarnation(self_.value());
    card_.set_name(options.name);
    card_.set_kind(v1::gossip::Card::KIND_CONTROLLER);
    card_.set_endpoint(options.listen.ToString());
    card_.set_public_key(keyring_.public_key());
    Call([&] {
      socket_.emplace(
          thread_.loop(), std::move(socket), keyring_,
          [this](std::string_view bytes) { server_.OnDatagram(bytes, ServerTime()); },
          [this] { socket_->Send(server_.TakeOutput()); });
      timer_.Every(ratelimit::Server::kPollInterval);
    });
    peer_reader_.emplace(250ms, [this] {
      thread_.loop().Post([this, peers = options_.peers()] { SetPeers(peers); });
    });
  }

  ~Running() {
    peer_reader_.reset();
    Call([this] {
      peers_.clear();
      timer_.Cancel();
      socket_.reset();
    });
    thread_.Stop();
  }

  template <typename Function>
  std::invoke_result_t<Function> Call(Function function) {
    return thread_.loop().Call(std::move(function));
  }

  ratelimit::Server& server() { return server_; }
  const v1::gossip::Card& card() const { return card_; }

  void Collect(Metrics& metrics) const {
    ratelimit::AddGossipMetrics(server_.drops(), socket_->sent_bytes(), metrics);
  }

  // One that cannot be reached at all may be down, and its limiters tell if that matters.
  void Examine(Findings& findings) const {
    for (const auto& [name, since] : detours_) {
      if (ServerTime() - since < 3s) continue;
      AddFinding(
          findings, v1::SEVERITY_PROBLEM, "limit_link",
          fmt::format("its link to {} is cut, so views and relays go through a third", name),
          fmt::format("let TCP, and UDP to port {}, pass between the two", options_.listen.port));
    }
  }

 private:
  struct Peer {
    Incarnation incarnation;
    std::unique_ptr<ratelimit::Introducer> introducer;
  };

  void Poll() {
    const ratelimit::Time now = ServerTime();
    server_.Poll(now);
    socket_->Send(server_.TakeOutput());
    for (const auto& [address, peer] : peers_) {
      peer.introducer->SetPaused(!server_.busy());
      peer.introducer->SetNeeded(!server_.IsNeighbor(peer.incarnation));
    }
    const std::set<std::string> indirect = server_.IndirectServers();
    std::erase_if(detours_, [&](const auto& entry) { return !indirect.contains(entry.first); });
    for (const std::string& name : indirect) detours_.try_emplace(name, now);
  }

  void SetPeers(const std::map<std::string, std::string>& named) {
    std::set<std::string> addresses;
    for (const auto& [name, address] : named) {
      if (name != options_.name) addresses.insert(address);
    }
    std::erase_if(peers_, [&](const auto& entry) { return !addresses.contains(entry.first); });
    for (const std::string& address : addresses) {
      const StatusOr<HostPort> parsed = HostPort::Parse(address);
      if (!parsed.ok() || peers_.contains(address)) continue;
      const auto on_card = [this, address](v1::gossip::Card card) {
        thread_.loop().Post([this, address, card = std::move(card)] {
          if (peers_.contains(address) && server_.Introduce(card, "", ServerTime()))
            peers_.at(address).incarnation = Incarnation(card.incarnation());
        });
      };
      peers_[address].introducer = std::make_unique<ratelimit::Introducer>(
          *parsed, options_.credentials,
          ratelimit::Introducer::Hooks{card_, options_.listen, nullptr, on_card});
    }
  }

  const Options& options_;
  const Incarnation self_ = NewIncarnation();
  ratelimit::Keyring keyring_{self_};
  ratelimit::Server server_{self_, options_.name, keyring_};
  v1::gossip::Card card_;
  std::map<std::string, ratelimit::Time> detours_;
  LoopThread thread_;
  EventLoop::Timer timer_{thread_.loop(), [this] { Poll(); }};
  std::optional<ratelimit::GossipSocket> socket_;
  std::map<std::string, Peer> peers_;  // By address.
  std::optional<PeriodicThread> peer_reader_;
};

MembershipServer::MembershipServer(Options options) : options_(std::move(options)) {}

MembershipServer::~MembershipServer() = default;

MembershipServer::Running* MembershipServer::running() {
  const absl::MutexLock lock(&mutex_);
  return running_.get();
}

StatusOr<v1::gossip::Card> MembershipServer::Introduce(const v1::gossip::Card& card,
                                                       const std::string& group) {
  if (const absl::MutexLock lock(&mutex_); !running_) {
    StatusOr<UdpSocket> socket = UdpSocket::Bind(options_.listen);
    problem_ = socket.status();
    RETURN_IF_ERROR(problem_);
    running_ = std::make_unique<Running>(options_, *std::move(socket));
  }
  Running& it = *running();
  if (it.Call([&] { return it.server().Introduce(card, group, ServerTime()); })) return it.card();
  return Invalid("the card is unsound, or its incarnation is another's");
}

MembershipServer::Reports MembershipServer::ReportsOf(const std::string& team) {
  Running* it = running();
  return it == nullptr ? Reports() : it->Call([&] { return it->server().Reports(team); });
}

bool MembershipServer::HasLeft(const std::string& name, Incarnation limiter) {
  Running* it = running();
  return it != nullptr && it->Call([&] { return it->server().HasLeft(name, limiter); });
}

void MembershipServer::Examine(Findings& findings) {
  if (Running* it = running()) return it->Call([&] { it->Examine(findings); });
  const absl::MutexLock lock(&mutex_);
  if (problem_.ok()) return;
  AddFinding(findings, v1::SEVERITY_PROBLEM, "limit",
             "it is no membership server: " + Message(problem_),
             "free that port, or set limit_port in controller.yaml");
}

void MembershipServer::Collect(Metrics& metrics) {
  if (Running* it = running()) it->Call([&] { it->Collect(metrics); });
}

}  // namespace beaver::controller
