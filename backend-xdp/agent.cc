#include "backend-xdp/agent.h"

#include <spdlog/spdlog.h>

#include "backend-xdp/host.h"
#include "backend-xdp/kernel_recorder.h"
#include "common/daemon.h"
#include "proto/datagram_socket.h"
#include "proto/member_session.h"

namespace beaver::backend {
namespace {

constexpr const char* kKernelRecorderName = "kernel";
// Cuts that packets cause are gathered this long, which paces FINs. MARK is answered at once.
constexpr Nanos kCutPacing = 1ms;
// After leaving, packets that SLBs sent before they knew are still unwrapped for this long.
constexpr Nanos kLinger = 250ms;

class Agent {
 public:
  Agent(EventLoop& loop, const Settings& settings, Datapath& datapath, Host& host,
        UdpSocket control)
      : settings_(settings),
        datapath_(datapath),
        host_(host),
        socket_(std::move(control)),
        cut_timer_(loop, [this] { RecordAndFin(); }),
        tick_timer_(loop, [this] { Tick(); }),
        session_(loop, settings.member, Greeting(), std::bind_front(&Agent::Follow, this)) {
    if (settings.kernel_recorder) recorder_.emplace(datapath, settings.kernel_recorder->max_rows);
    loop.Watch(socket_.fd(),
               [this] { socket_.ReceiveSome(std::bind_front(&Agent::OnMark, this)); });
    loop.Watch(host.fd(), [this] { Repair(); });
    loop.Watch(datapath.cut_fd(), [this] {
      datapath_.ClearCutSignal();
      if (!cut_timer_.pending()) cut_timer_.After(kCutPacing);
    });
    tick_timer_.Every(1s);
  }

 private:
  v1::Hello Greeting() const {
    v1::Hello hello;
    hello.set_role(v1::ROLE_BACKEND);
    hello.set_incarnation(incarnation_.value());
    if (settings_.kernel_recorder) hello.add_recorders(kKernelRecorderName);
    return hello;
  }

  void Follow(const v1::Assignment& assignment, const Endpoint& controller) {
    auto plan = HostPlan::From(assignment, settings_.member.name, controller);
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
    session_.Send(std::move(update));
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

  std::optional<DatagramDrop> OnMark(const Datagram& datagram, const Endpoint& /*from*/) {
    if (!std::holds_alternative<Mark>(datagram.body)) return DatagramDrop::kUnexpectedType;
    if (datagram.member != incarnation_) return DatagramDrop::kWrongIncarnation;
    if (!plan_ || datagram.group != plan_->group) return DatagramDrop::kUnknownGroup;
    if (datagram.generation != plan_->generation) return DatagramDrop::kWrongGeneration;
    if (datagram.ids.last > plan_->reserved) return DatagramDrop::kUnreservedId;
    datapath_.RaiseSid(datagram.ids.last);
    RecordAndFin();
    return std::nullopt;
  }

  void RecordAndFin() {
    cut_timer_.Cancel();
    if (!plan_ || !applied_.ok()) return;
    const SnapshotId first_round = OpeningId(plan_->generation).Next();
    if (const SnapshotId sid = datapath_.sid(); sid > recorded_) {
      datapath_.Quiesce();
      last_bypass_ = host_.LastBypass();
      recorded_ = sid;
      if (recorder_) Upload(recorder_->Record(sid), plan_->group, first_round);
    }
    if (recorded_ < first_round) return;
    // NTP may run the kernel's clock up to a tenth fast, and the age must not be overstated.
    const Nanos age = std::max(datapath_.Now() - last_bypass_.time, 0ns) / 8 * 7;
    socket_.Send({plan_->group,
                  plan_->generation,
                  incarnation_,
                  {first_round, recorded_},
                  Fin{Bypass{last_bypass_.kind, age, last_bypass_.source}}},
                 plan_->controller);
  }

  void Upload(std::vector<KernelRecorder::State> states, GroupId group, SnapshotId first_round) {
    for (KernelRecorder::State& state : states) {
      if (state.ids.last < first_round) continue;
      v1::MemberUpdate update;
      v1::RecordedState& recorded = *update.mutable_state();
      recorded.set_group(group.value());
      recorded.set_first(state.ids.first.value());
      recorded.set_last(state.ids.last.value());
      v1::RecorderResult& result = *recorded.mutable_result();
      result.set_name(kKernelRecorderName);
      result.set_error(Message(state.counts.status()));
      if (state.counts.ok()) *result.mutable_traffic() = *std::move(state.counts);
      session_.Send(std::move(update));
    }
  }

  void Report() {
    v1::MemberUpdate update;
    v1::Report& report = *update.mutable_report();
    auto& counters = *report.mutable_counters();
    for (const auto& [name, count] : datapath_.ReadCounters()) counters[name] = count;
    socket_.drops().AddTo(counters);
    report.set_datapath(host_.XdpModes());
    report.set_problem(host_.Problem());
    session_.Send(std::move(update));
  }

  const Incarnation incarnation_ = NewIncarnation();
  const Settings& settings_;
  Datapath& datapath_;
  Host& host_;
  DatagramSocket socket_;
  std::optional<KernelRecorder> recorder_;
  std::optional<HostPlan> plan_;
  Status applied_;
  SnapshotId recorded_;
  SeenBypass last_bypass_{};  // As of recording `recorded_`.
  EventLoop::Timer cut_timer_;
  EventLoop::Timer tick_timer_;
  MemberSession session_;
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
  spdlog::info("{} is running", settings.member.name);
  {
    const Agent agent(daemon.loop(), settings, *datapath, *host, std::move(control));
    daemon.loop().Run();
  }
  std::this_thread::sleep_for(kLinger);
  return OkStatus();
}

}  // namespace beaver::backend
