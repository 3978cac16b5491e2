#include "backend-xdp/agent.h"

#include <spdlog/spdlog.h>

#include "backend-xdp/echo_server.h"
#include "backend-xdp/host.h"
#include "backend-xdp/recorders.h"
#include "common/daemon.h"
#include "proto/datagram_socket.h"
#include "proto/member_session.h"

namespace beaver::backend {
namespace {

// Cuts that packets cause are gathered this long, which paces FINs. MARK is answered at once.
constexpr Nanos kCutPacing = 1ms;
// After leaving, packets that SLBs sent before they knew are still unwrapped for this long.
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
        cut_timer_(loop, [this] { RecordAndFin(); }),
        tick_timer_(loop, [this] { Tick(); }) {}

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
    recorders_->Introduce(hello);
    session_.emplace(loop_, settings_.member, hello, std::bind_front(&Agent::Follow, this),
                     std::bind_front(&Agent::Obey, this));

    loop_.Watch(socket_.fd(), [this] { ReceiveMarks(); });
    loop_.Watch(host_.fd(), [this] { Repair(); });
    loop_.Watch(datapath_.cut_fd(), [this] { OnCutByPacket(); });
    tick_timer_.Every(1s);
    return OkStatus();
  }

 private:
  void Obey(const v1::Order& order) {
    if (!plan_) return;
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

  void OnCutByPacket() {
    datapath_.ClearCutSignal();
    if (recorders_->urgent()) {
      RecordAndFin();
    } else if (!cut_timer_.pending()) {
      cut_timer_.After(kCutPacing);
    }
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
      Confirm(plan.status());
      return;
    }
    plan_ = *std::move(plan);
    if (!plan_) {
      spdlog::warn("no group lists a backend named {}", Quoted(settings_.member.name));
      host_.Withdraw();
    }
    Confirm(plan_ ? host_.Apply(*plan_) : OkStatus());

    RecordAndFin();
  }

  void Confirm(const Status& status) {
    if (!status.ok() && status != applied_) spdlog::error("cannot join: {}", Message(status));
    applied_ = status;
    echo_.Serve(plan_ && status.ok() ? plan_->echo : std::nullopt, settings_.member.name);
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

  void Repair() {
    if (!host_.Poll() || !plan_) return;
    if (const Status status = host_.Apply(*plan_); status != applied_) Confirm(status);
  }

  void Tick() {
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
    if (!plan_) return;
    const SnapshotId first_round = OpeningId(plan_->generation).Next();
    if (const SnapshotId sid = datapath_.sid(); sid > recorded_) {
      datapath_.Quiesce();
      recorders_->Record(plan_->group, first_round, sid);
      last_bypass_ = host_.LastBypass();
      recorded_ = sid;
    }
    if (recorded_ < first_round || !applied_.ok() || recorders_->holding()) return;
    // NTP may run the kernel's clock up to a tenth fast, and the age must not be overstated.
    const Nanos age = std::max(datapath_.Now() - last_bypass_.time, 0ns) / 8 * 7;
    socket_.Send({plan_->group,
                  plan_->generation,
                  incarnation_,
                  {first_round, recorded_},
                  Fin{Bypass{last_bypass_.kind, age, last_bypass_.source}}},
                 plan_->controller);
  }

  void Report() {
    v1::MemberUpdate update;
    v1::Report& report = *update.mutable_report();
    auto& counters = *report.mutable_counters();
    for (const auto& [name, count] : datapath_.ReadCounters()) counters[name] = count;
    socket_.drops().AddTo(counters);
    report.set_datapath(host_.XdpModes());
    report.set_problem(host_.Problem().empty() ? recorders_->Problem() : host_.Problem());
    session_->Send(std::move(update));
  }

  const Incarnation incarnation_ = NewIncarnation();
  EventLoop& loop_;
  const Settings& settings_;
  Datapath& datapath_;
  Host& host_;
  DatagramSocket socket_;
  EchoServer echo_;
  std::unique_ptr<Recorders> recorders_;
  std::optional<HostPlan> plan_;
  Status applied_;
  SnapshotId recorded_;
  SeenBypass last_bypass_{};  // As of recording `recorded_`.
  EventLoop::Timer cut_timer_;
  EventLoop::Timer tick_timer_;
  std::optional<MemberSession> session_;
};

}  // namespace

Status RunAgent(const Settings& settings) {
  Daemon daemon;
  ASSIGN_OR_RETURN(UdpSocket control, UdpSocket::Bind(settings.member.ControlEndpoint()));
  Datapath::Options options{.control_port = settings.member.control_port};
  if (settings.kernel_recorder) {
    // Each row can be in the map twice: under the id being recorded, and under the new one.
    options.count_rows = 2 * settings.kernel_recorder->max_rows;
    options.count_by_client = settings.kernel_recorder->by_client;
  }
  ASSIGN_OR_RETURN(const auto datapath, Datapath::Load(options));
  ASSIGN_OR_RETURN(const auto host, Host::Open(settings, *datapath));
  {
    Agent agent(daemon.loop(), settings, *datapath, *host, std::move(control));
    RETURN_IF_ERROR(agent.Start());
    spdlog::info("{} is running", settings.member.name);
    daemon.loop().Run();
  }
  std::this_thread::sleep_for(kLinger);
  return OkStatus();
}

}  // namespace beaver::backend
