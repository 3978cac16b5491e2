#include "backend-xdp/agent/agent.h"

#include <spdlog/spdlog.h>

#include "backend-xdp/agent/echo_server.h"
#include "backend-xdp/health/health_checker.h"
#include "backend-xdp/host/host.h"
#include "backend-xdp/protocol/cut_machine.h"
#include "backend-xdp/recorders/recorders.h"
#include "common/daemon.h"
#include "common/member/last_good.h"
#include "common/member/member_session.h"
#include "common/metrics.h"
#include "common/rpc/datagram_socket.h"
#include "common/supervision.h"

namespace beaver::backend {
namespace {

// Before detaching, packets that SLBs sent before they knew are still unwrapped for this long.
constexpr Nanos kLinger = 250ms;

class Agent : private CutMachine::Backend {
 public:
  Agent(EventLoop& loop, const Settings& settings, Datapath& datapath, Host& host,
        UdpSocket control)
      : loop_(loop),
        settings_(settings),
        datapath_(datapath),
        host_(host),
        socket_(std::move(control)),
        echo_(loop),
        last_good_(settings.member),
        heartbeat_timer_(loop, [this] { Beat(); }),
        cut_timer_(loop, [this] { cuts_.RecordAndFin(); }),
        tick_timer_(loop, [this] { Tick(); }),
        health_([this] { loop_.Post([this] { Beat(); }); }) {}

  Status Start() {
    const auto send = [this](v1::MemberUpdate update) {
      loop_.Post(
          [this, update = std::move(update)]() mutable { session_->Send(std::move(update)); });
    };
    ASSIGN_OR_RETURN(recorders_, Recorders::Open(loop_, settings_, datapath_, incarnation_, send,
                                                 [this] { cuts_.OnReleased(); }));
    v1::Hello hello;
    hello.set_role(v1::ROLE_BACKEND);
    hello.set_incarnation(incarnation_.value());
    hello.set_sends_heartbeats(true);
    recorders_->Introduce(hello);
    session_.emplace(loop_, settings_.member, hello, socket_.keys(),
                     std::bind_front(&Agent::Follow, this), std::bind_front(&Agent::Obey, this));

    loop_.Watch(socket_.fd(), [this] { ReceiveMarks(); });
    loop_.Watch(host_.fd(), [this] { Repair(); });
    loop_.Watch(datapath_.filling_fd(), [this] {
      cuts_.RecordAndFin();
      Repair();
    });
    ListenForCuts();
    tick_timer_.Every(1s);
    Resume();
    return OkStatus();
  }

  void Reload(const Path& file) {
    const StatusOr<Settings> reread = Settings::Read(file);
    session_->Reload(reread.ok() ? StatusOr<MemberSettings>(reread->member) : reread.status());
    if (reread.ok()) listed_controllers_ = reread->member.controllers;
  }

  Status Health() const {
    RETURN_IF_ERROR(applied_);
    if (!plan_) return Failure("it is in no group, or has no configuration yet");
    const v1::Heartbeat checks = health_.Summary();
    if (!checks.failure().empty()) return Failure("{}", checks.failure());
    return checks.undecided() ? Failure("its checks have not passed yet") : OkStatus();
  }

  void Collect(Metrics& metrics) {
    metrics.AddNamedCounters("backend", ReadCounters(true));
    for (const auto& [vip, traffic] : datapath_.ReadVipTraffic()) {
      const Metrics::Labels labels = {{"group", plan_ ? plan_->group_name : ""},
                                      {"vip", vip.ToString()}};
      metrics.AddCounter({"backend_vip_packets_total", "Packets that came for a VIP's services."},
                         labels, traffic.packets);
      metrics.AddCounter({"backend_vip_bytes_total", "Bytes of IP that came for a VIP's services."},
                         labels, traffic.bytes);
    }
    metrics.AddGauge({"backend_sid", "The highest snapshot id that it has cut for."}, {},
                     static_cast<double>(datapath_.sid().value()));
    metrics.AddGauge({"controller_connected", "Whether the stream to the controller is up."}, {},
                     session_->connected() ? 1 : 0);
  }

 private:
  void Resume() {
    const StatusOr<LastGood::Saved> saved = last_good_.Load();
    if (!absl::IsNotFound(saved.status()) || datapath_.sid() != SnapshotId())
      recorders_->NoteRestart();
    if (saved.ok() && !saved->assignment.groups().empty()) {
      spdlog::info("serving by the last good configuration");
      Follow(saved->assignment, saved->controller);
    } else if (!saved.ok() && !absl::IsNotFound(saved.status())) {
      spdlog::warn("waiting for the controller: {}", Message(saved.status()));
    }
  }

  void Obey(const v1::Instruction& instruction) {
    if (!instruction.has_order()) return;
    const std::optional<v1::Armed> armed = cuts_.OnOrder(instruction.order());
    if (!armed) return;
    v1::MemberUpdate update;
    *update.mutable_armed() = *armed;
    session_->Send(std::move(update));
  }

  void Follow(const v1::Assignment& assignment, const Endpoint& controller) {
    auto plan = HostPlan::From(assignment, settings_.member.name, controller);
    cuts_.SetParams(plan.ok() && *plan ? std::optional((*plan)->Params()) : std::nullopt);
    if (!plan.ok()) {
      plan_.reset();
      unsaved_.reset();
      Confirm(plan.status());
      return;
    }
    plan_ = *std::move(plan);
    if (plan_) {
      plan_->AddControllers(listed_controllers_);
    } else {
      spdlog::warn("no group lists a backend named {}", Quoted(settings_.member.name));
      host_.Withdraw();
    }
    unsaved_ = {assignment, controller};
    Confirm(plan_ ? host_.Apply(*plan_) : OkStatus());
    cuts_.RecordAndFin();
  }

  void Confirm(const Status& status) {
    if (!status.ok() && status != applied_) spdlog::error("cannot join: {}", Message(status));
    applied_ = status;
    cuts_.SetApplied(status.ok());
    echo_.Serve(plan_ && status.ok() ? plan_->echo : std::nullopt, settings_.member.name);
    if (status.ok() && unsaved_)
      last_good_.Save(std::move(unsaved_->assignment), unsaved_->controller);
    if (status.ok()) unsaved_.reset();
    health_.Set(plan_ && status.ok() ? plan_->probes : std::vector<HealthProbe>());
    Beat();  // Ahead of the confirmation, so that the backend never joins with its health unknown.
    v1::MemberUpdate update;
    v1::Confirmation& confirmation = *update.mutable_confirmation();
    confirmation.set_error(Message(status));
    if (plan_) {
      v1::Confirmation::Group& group = *confirmation.add_groups();
      group.set_id(plan_->group.value());
      group.set_generation(plan_->generation.value());
      group.set_reserved(plan_->reserved.value());
      group.set_sid(datapath_.sid().value());
    }
    session_->Send(std::move(update));
    Report();
  }

  void Beat() {
    if (!plan_ || !applied_.ok()) return;
    v1::MemberUpdate update;
    *update.mutable_heartbeat() = health_.Summary();
    const std::string& failure = update.heartbeat().failure();
    if (failure != std::exchange(last_failure_, failure)) {
      spdlog::warn(failure.empty() ? "no health check fails any more" : failure);
    }
    session_->Send(std::move(update));
    heartbeat_timer_.After(plan_->heartbeat_interval);
  }

  void Repair() {
    if (!host_.Poll() || !plan_) return;
    if (const Status status = host_.Apply(*plan_); status != applied_) Confirm(status);
  }

  void Tick() {
    recorders_->Check();
    Repair();
    if (plan_ && !applied_.ok()) Confirm(host_.Apply(*plan_));
    Report();
  }

  void ReceiveMarks() {
    bool marked = false;
    socket_.ReceiveSome([&](const Datagram& datagram, const UdpSocket::Received&) {
      const std::optional<DatagramDrop> drop = cuts_.OnMark(datagram);
      marked = marked || !drop;
      return drop;
    });
    if (marked) cuts_.RecordAndFin();
  }

  SnapshotId Sid() const override { return datapath_.sid(); }
  // If that fails there is no FIN, and MARK comes again.
  void RaiseSid(SnapshotId sid) override { datapath_.RaiseSid(sid).IgnoreError(); }
  Arming Arm(const Order& order) override { return recorders_->Arm(order); }
  SeenBypass LastBypass() override { return host_.LastBypass(); }
  KernelTime Now() const override { return datapath_.Now(); }
  void SendFin(const Datagram& fin) override { socket_.Send(fin, plan_->controller); }

  void Record(SnapshotId sid) override {
    datapath_.Quiesce();
    recorders_->Record(*plan_, sid);
  }

  void ListenForCuts() override {
    if (!std::exchange(listening_, true))
      loop_.Watch(datapath_.cut_fd(), [this] { cuts_.OnCutByPacket(); });
  }

  // The signal stays set meanwhile, so that further cuts wake nobody.
  void RecordAfter(Nanos delay) override {
    loop_.Forget(datapath_.cut_fd());
    listening_ = false;
    cut_timer_.After(delay);
  }

  void ClearCut() override {
    cut_timer_.Cancel();
    datapath_.ClearSignals();
  }

  std::map<std::string, uint64_t> ReadCounters(bool zeros_too) const {
    std::map<std::string, uint64_t> counters = datapath_.ReadCounters(zeros_too);
    socket_.drops().AddTo(counters, zeros_too);
    return counters;
  }

  void Report() {
    v1::MemberUpdate update;
    v1::Report& report = *update.mutable_report();
    for (const auto& [name, count] : ReadCounters(false))
      (*report.mutable_counters())[name] = count;
    report.set_mtu(host_.mtu());
    host_.Examine(*report.mutable_findings());
    recorders_->Examine(*report.mutable_findings());
    AddLastGoodFinding(*report.mutable_findings(), last_good_.Problem());
    report.set_datapath(host_.XdpModes());
    report.set_problem(host_.Problem().empty() ? recorders_->Problem() : host_.Problem());
    session_->Send(std::move(update));
  }

  const Incarnation incarnation_ = NewIncarnation();
  EventLoop& loop_;
  const Settings& settings_;
  std::vector<HostPort> listed_controllers_ = settings_.member.controllers;
  Datapath& datapath_;
  Host& host_;
  DatagramSocket socket_;
  EchoServer echo_;
  LastGood last_good_;
  std::optional<LastGood::Saved> unsaved_;  // Until it has been applied.
  std::string last_failure_;
  std::unique_ptr<Recorders> recorders_;
  std::optional<HostPlan> plan_;
  Status applied_;
  CutMachine cuts_{*this, incarnation_};
  bool listening_ = false;
  EventLoop::Timer heartbeat_timer_;
  EventLoop::Timer cut_timer_;
  EventLoop::Timer tick_timer_;
  HealthChecker health_;
  std::optional<MemberSession> session_;
};

StatusOr<std::unique_ptr<Datapath>> LoadDatapath(const Settings& settings,
                                                 const InterfaceWatch& watch) {
  Datapath::Options options{.control_port = settings.member.control_port};
  if (settings.kernel_recorder) {
    // Each row can be in the map twice: under the id being recorded, and under the new one.
    options.count_rows = 2 * settings.kernel_recorder->max_rows;
    options.count_by_client = settings.kernel_recorder->by_client;
  }
  const std::optional<Endpoint>& metrics = settings.member.metrics.listen;
  if (metrics && settings.member.metrics.stated) options.metrics_port = metrics->port;
  ASSIGN_OR_RETURN(const UniqueFd predecessor,
                   Attachments::FindPredecessor(watch.links(), watch.stack()));
  options.predecessor = predecessor.get();
  return Datapath::Load(options);
}

}  // namespace

Status RunAgent(const Settings& settings, const Path& file) {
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
