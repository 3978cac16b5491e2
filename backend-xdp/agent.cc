#include "backend-xdp/agent.h"

#include <spdlog/spdlog.h>

#include "backend-xdp/echo_server.h"
#include "backend-xdp/health_checker.h"
#include "backend-xdp/host.h"
#include "backend-xdp/recorders.h"
#include "common/daemon.h"
#include "common/metrics.h"
#include "common/supervision.h"
#include "proto/datagram_socket.h"
#include "proto/last_good.h"
#include "proto/member_session.h"

namespace beaver::backend {
namespace {

// Cuts that packets cause are gathered this long, which paces FINs, or for the longer time while
// ids come in a rush. MARK is answered at once.
constexpr Nanos kCutPacing = 1ms;
constexpr Nanos kRushPacing = 150ms;
constexpr uint64_t kRush = 8;  // Ids in one recording.
// Before detaching, packets that SLBs sent before they knew are still unwrapped for this long.
constexpr Nanos kLinger = 250ms;

class Agent {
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
        cut_timer_(loop, [this] { RecordAndFin(); }),
        tick_timer_(loop, [this] { Tick(); }),
        health_([this] { loop_.Post([this] { Beat(); }); }) {}

  Status Start() {
    const auto send = [this](v1::MemberUpdate update) {
      loop_.Post(
          [this, update = std::move(update)]() mutable { session_->Send(std::move(update)); });
    };
    ASSIGN_OR_RETURN(recorders_, Recorders::Open(loop_, settings_, datapath_, incarnation_, send,
                                                 [this] { OnReleased(); }));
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
      RecordAndFin();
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
    if (!plan_ || !instruction.has_order()) return;
    const v1::Order& order = instruction.order();
    in_rush_ = false;
    ListenForCuts();  // A command recorder must hear of its cut at once.
    v1::MemberUpdate update;
    *update.mutable_armed() = recorders_->Arm({plan_->controller,
                                               GroupId(order.group()),
                                               plan_->group_name,
                                               SnapshotId(order.sid()),
                                               {order.recorders().begin(), order.recorders().end()},
                                               order.continuous(),
                                               order.without_kernel()});
    session_->Send(std::move(update));
  }

  void ListenForCuts() {
    if (!std::exchange(listening_, true))
      loop_.Watch(datapath_.cut_fd(), [this] { OnCutByPacket(); });
  }

  // The signal stays set meanwhile, so that further cuts wake nobody.
  void OnCutByPacket() {
    if (recorders_->urgent()) return RecordAndFin();
    loop_.Forget(datapath_.cut_fd());
    listening_ = false;
    cut_timer_.After(in_rush_ ? kRushPacing : kCutPacing);
  }

  // For a command recorder the cut has only now happened, so a bypass up to now counts.
  void OnReleased() {
    last_bypass_ = host_.LastBypass();
    RecordAndFin();
  }

  void Follow(const v1::Assignment& assignment, const Endpoint& controller) {
    auto plan = HostPlan::From(assignment, settings_.member.name, controller);
    const bool same_generation = plan.ok() && *plan && plan_ &&
                                 (*plan)->generation == plan_->generation &&
                                 (*plan)->group == plan_->group;
    if (!same_generation) recorders_->Arm({});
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

    RecordAndFin();
  }

  void Confirm(const Status& status) {
    if (!status.ok() && status != applied_) spdlog::error("cannot join: {}", Message(status));
    applied_ = status;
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

  // One FIN answers them all.
  void ReceiveMarks() {
    bool marked = false;
    socket_.ReceiveSome([&](const Datagram& datagram, const UdpSocket::Received&) {
      const std::optional<DatagramDrop> drop = OnMark(datagram);
      marked = marked || !drop;
      return drop;
    });
    if (marked) RecordAndFin();
  }

  std::optional<DatagramDrop> OnMark(const Datagram& datagram) {
    if (!std::holds_alternative<Mark>(datagram.body)) return DatagramDrop::kUnexpectedType;
    if (datagram.member != incarnation_) return DatagramDrop::kWrongIncarnation;
    if (!plan_ || datagram.group != plan_->group) return DatagramDrop::kUnknownGroup;
    if (datagram.generation != plan_->generation) return DatagramDrop::kWrongGeneration;
    if (datagram.ids.last > plan_->reserved) return DatagramDrop::kUnreservedId;
    datapath_.RaiseSid(datagram.ids.last).IgnoreError();  // With no FIN, MARK comes again.
    return std::nullopt;
  }

  void RecordAndFin() {
    cut_timer_.Cancel();
    datapath_.ClearSignals();
    ListenForCuts();
    if (!plan_) return;
    const SnapshotId first_round = OpeningId(plan_->generation).Next();
    if (const SnapshotId sid = datapath_.sid(); sid > recorded_) {
      datapath_.Quiesce();
      recorders_->Record(*plan_, sid);
      last_bypass_ = host_.LastBypass();
      in_rush_ = sid.value() > std::max(recorded_, first_round).value() + kRush;
      recorded_ = sid;
    }
    const bool in_generation = plan_->generation != Generation() && applied_.ok();
    if (recorded_ < first_round || !in_generation || recorders_->holding()) return;
    // NTP may run the kernel's clock up to a tenth fast, and the age must not be overstated.
    const Nanos age = std::max(datapath_.Now() - last_bypass_.time, 0ns) / 8 * 7;
    socket_.Send({plan_->group,
                  plan_->generation,
                  incarnation_,
                  {first_round, recorded_},
                  Fin{Bypass{last_bypass_.kind, age, last_bypass_.source}}},
                 plan_->controller);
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
  SnapshotId recorded_;
  bool listening_ = false;
  bool in_rush_ = false;
  SeenBypass last_bypass_{};  // As of recording `recorded_`.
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
