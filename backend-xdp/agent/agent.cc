#include "backend-xdp/agent/agent.h"

#include <spdlog/spdlog.h>

#include "backend-xdp/agent/cut_driver.h"
#include "backend-xdp/agent/reporter.h"
#include "backend-xdp/recorders/restorer.h"
#include "common/daemon.h"
#include "common/member/member_session.h"
#include "common/supervision.h"

namespace beaver::backend {
namespace {

// Before detaching, packets that SLBs sent before they knew are still unwrapped for this long.
constexpr Nanos kLinger = 250ms;

// Wires the agent's parts to each other and to the controller's stream. Use it on the loop only.
class Agent {
 public:
  Agent(EventLoop& loop, const SettingsWithRecorders& settings, Datapath& datapath, Host& host,
        UdpSocket control)
      : loop_(loop),
        settings_(settings),
        datapath_(datapath),
        socket_(std::move(control)),
        sender_(incarnation_, settings.member.credentials,
                std::bind_front(&Agent::SendFromAnyThread, this)),
        restorer_(loop, settings, recorders_, sender_,
                  std::bind_front(&Agent::SendFromAnyThread, this)),
        site_(settings.member, incarnation_, recorders_, socket_,
              std::bind_front(&Agent::Send, this), [this] { follower_.FollowAgain(); }),
        cuts_(loop, incarnation_, datapath, host, recorders_, socket_, site_),
        limits_(settings.member, incarnation_, datapath),
        follower_(loop, settings.member, datapath, host, cuts_.machine(), limits_, site_,
                  std::bind_front(&Agent::Send, this),
                  [this] {
                    restorer_.OnFence(follower_.fence());
                    Send(reporter_.Report());
                  }),
        reporter_{datapath, host, recorders_, socket_, follower_},
        report_timer_(loop, [this] {
          // No cut will come for its order, and a prepared save may tie up the service's resources.
          if (!session_->connected()) cuts_.machine().OnOrder({});
          recorders_.Check();
          site_.Report();
          Send(reporter_.Report());
        }) {}

  ~Agent() { follower_.StopHeartbeats(); }

  Status Start() {
    RETURN_IF_ERROR(recorders_.Open(
        settings_.recorders, {loop_, settings_, datapath_, sender_,
                              [this] { cuts_.machine().OnReleased(); }, site_.ShardEvents()}));
    v1::Hello hello;
    hello.set_role(v1::ROLE_BACKEND);
    hello.set_incarnation(incarnation_.value());
    hello.set_sends_heartbeats(true);
    hello.set_knows_service_pools(true);
    hello.set_knows_fences(true);
    hello.set_knows_probes(true);
    hello.set_knows_limits(true);
    recorders_.Introduce(hello);
    session_.emplace(loop_, settings_.member, hello, socket_.keys(),
                     std::bind_front(&AssignmentFollower::Follow, &follower_),
                     std::bind_front(&Agent::Obey, this));
    report_timer_.Every(1s);
    follower_.Resume([this] { recorders_.NoteRestart(); });
    return OkStatus();
  }

  void Reload(const Path& file) {
    const auto reread = SettingsWithRecorders::Read(file);
    session_->Reload(reread.ok() ? StatusOr<MemberSettings>(reread->member) : reread.status());
    if (!reread.ok()) return;
    follower_.SetControllers(reread->member.controllers);
    limits_.driver().SetControllers(reread->member.controllers);
  }

  void SettleLoans() { limits_.driver().Leave(); }

  Status Health() const { return follower_.Health(); }

  void Collect(Metrics& metrics) {
    reporter_.Collect(metrics);
    limits_.driver().Collect(metrics);
    session_->Collect(metrics);
  }

 private:
  void Obey(const v1::Instruction& instruction) {
    if (instruction.has_restore())
      restorer_.Obey(instruction.restore(), follower_.controller(), follower_.fence());
    if (instruction.has_cut()) site_.Answer(instruction.cut());
    if (instruction.has_order()) Prepare(instruction.order());
  }

  // To the protocol, an order that waits for the recorders to prepare is one that arrives late.
  void Prepare(const v1::Order& order) {
    const std::optional<Order> read = cuts_.machine().Read(order);
    if (!read || !recorders_.NeedsPreparing(*read)) return Arm(order);
    cuts_.machine().OnOrder({});
    recorders_.Prepare(*read, [this, order] { Arm(order); });
    v1::MemberUpdate update;
    update.mutable_preparing()->set_group(order.group());
    update.mutable_preparing()->set_sid(order.sid());
    Send(std::move(update));
  }

  void Arm(const v1::Order& order) {
    const std::optional<v1::Armed> armed = cuts_.machine().OnOrder(order);
    if (!armed) return;
    v1::MemberUpdate update;
    *update.mutable_armed() = *armed;
    Send(std::move(update));
  }

  void Send(v1::MemberUpdate update) { session_->Send(std::move(update)); }

  void SendFromAnyThread(v1::MemberUpdate update) {
    loop_.Post([this, update = std::move(update)]() mutable { Send(std::move(update)); });
  }

  const Incarnation incarnation_ = NewIncarnation();
  EventLoop& loop_;
  const SettingsWithRecorders& settings_;
  Datapath& datapath_;
  DatagramSocket socket_;
  StateSender sender_;
  RecorderSet recorders_;
  Restorer restorer_;
  SiteFollower site_;
  CutDriver cuts_;
  ReplyLimits limits_;
  AssignmentFollower follower_;
  Reporter reporter_;
  EventLoop::Timer report_timer_;
  std::optional<MemberSession> session_;
};

StatusOr<std::unique_ptr<Datapath>> LoadDatapath(const SettingsWithRecorders& settings,
                                                 const InterfaceWatch& watch) {
  Datapath::Options options{.control_port = settings.member.control_port};
  for (const auto& kind : settings.recorders) kind->Configure(options);
  const std::optional<Endpoint>& metrics = settings.member.metrics.listen;
  if (metrics && settings.member.metrics.stated) options.metrics_port = metrics->port;
  ASSIGN_OR_RETURN(const UniqueFd predecessor,
                   Attachments::FindPredecessor(watch.links(), watch.stack()));
  options.predecessor = predecessor.get();
  return Datapath::Load(options);
}

}  // namespace

Status RunAgent(const SettingsWithRecorders& settings, const Path& file) {
  Daemon daemon;
  ASSIGN_OR_RETURN(UdpSocket control, UdpSocket::Bind(settings.member.ControlEndpoint()));
  ASSIGN_OR_RETURN(auto watch, InterfaceWatch::Open(settings.interfaces));
  ASSIGN_OR_RETURN(const auto datapath, LoadDatapath(settings, *watch));
  ASSIGN_OR_RETURN(const auto host, Host::Open(settings, *datapath, std::move(watch)));
  Agent agent(daemon.loop(), settings, *datapath, *host, std::move(control));
  ASSIGN_OR_RETURN(const auto metrics,
                   MetricsServer::Start(settings.member.metrics, daemon.loop(),
                                        {std::bind_front(&Agent::Collect, &agent),
                                         std::bind_front(&Agent::Health, &agent)}));
  RETURN_IF_ERROR(agent.Start());
  spdlog::info("{} is running", settings.member.name);
  daemon.OnReload([&] { agent.Reload(file); });
  const Supervision supervision(daemon.loop());
  daemon.loop().Run();
  Supervision::SayStopping();
  agent.SettleLoans();
  return OkStatus();
}

// The loop only waits for a signal, so that an interrupted trial still cleans up.
Status CheckRecorder(const SettingsWithRecorders& settings, const std::string& name) {
  Daemon daemon;
  Status status = Error(StatusCode::kNotFound, "the file has no recorder {}", Quoted(name));
  std::jthread trial([&](const std::stop_token& stop) {
    for (const auto& kind : settings.recorders) {
      if (std::optional<Status> result = kind->Try(name, settings, stop)) status = *result;
    }
    daemon.loop().Stop();
  });
  daemon.loop().Run();
  trial = {};
  return status;
}

// A running agent holds the control port.
Status Detach(const Settings& settings) {
  const StatusOr<UdpSocket> control = UdpSocket::Bind(settings.member.ControlEndpoint());
  if (!control.ok()) return Failure("stop the agent first ({})", Message(control.status()));
  std::this_thread::sleep_for(kLinger);
  return DetachHost(settings);
}

}  // namespace beaver::backend
