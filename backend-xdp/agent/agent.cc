#include "backend-xdp/agent/agent.h"

#include <spdlog/spdlog.h>

#include "backend-xdp/agent/cut_driver.h"
#include "backend-xdp/agent/reporter.h"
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
        cuts_(loop, incarnation_, datapath, host, recorders_, socket_),
        follower_(loop, settings.member, datapath, host, cuts_.machine(),
                  std::bind_front(&Agent::Send, this), [this] { Send(reporter_.Report()); }),
        reporter_{datapath, host, recorders_, socket_, follower_},
        report_timer_(loop, [this] {
          recorders_.Check();
          Send(reporter_.Report());
        }) {}

  Status Start() {
    RETURN_IF_ERROR(recorders_.Open(
        settings_.recorders,
        {loop_, settings_, datapath_, sender_, [this] { cuts_.machine().OnReleased(); }}));
    v1::Hello hello;
    hello.set_role(v1::ROLE_BACKEND);
    hello.set_incarnation(incarnation_.value());
    hello.set_sends_heartbeats(true);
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
    if (reread.ok()) follower_.SetControllers(reread->member.controllers);
  }

  Status Health() const { return follower_.Health(); }

  void Collect(Metrics& metrics) {
    reporter_.Collect(metrics);
    metrics.AddGauge({"controller_connected", "Whether the stream to the controller is up."}, {},
                     session_->connected() ? 1 : 0);
  }

 private:
  void Obey(const v1::Instruction& instruction) {
    if (!instruction.has_order()) return;
    const std::optional<v1::Armed> armed = cuts_.machine().OnOrder(instruction.order());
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
  CutDriver cuts_;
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
  return OkStatus();
}

// A running agent holds the control port.
Status Detach(const Settings& settings) {
  const StatusOr<UdpSocket> control = UdpSocket::Bind(settings.member.ControlEndpoint());
  if (!control.ok()) return Failure("stop the agent first ({})", Message(control.status()));
  std::this_thread::sleep_for(kLinger);
  return DetachHost(settings);
}

}  // namespace beaver::backend
