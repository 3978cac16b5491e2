#include "slb/balancer.h"

#include <fmt/ranges.h>
#include <rte_eal.h>
#include <spdlog/spdlog.h>

#include "common/daemon.h"
#include "common/member/last_good.h"
#include "common/member/member_session.h"
#include "common/model/findings.h"
#include "common/supervision.h"
#include "ratelimit/driver/limit_driver.h"
#include "slb/control/announcer.h"
#include "slb/control/capture.h"
#include "slb/control/path_prober.h"
#include "slb/control/trace.h"
#include "slb/control/traffic_metrics.h"
#include "slb/control/udp_census.h"
#include "slb/snapshot/switch_responder.h"

namespace beaver::slb {
namespace {

Identity IdentityOf(const Settings& settings, const Port& port) {
  Identity self{.mac = port.mac(), .vlan = settings.port.vlan, .mtu = settings.port.mtu};
  for (const Subnet& subnet : settings.subnets) self.addresses.push_back(subnet.address.address);
  return self;
}

Findings AdviseOnHardware(const Port& port, const Dataplane& dataplane) {
  Findings findings;
  if (rte_eal_has_hugepages() == 0) {
    AddFinding(
        findings, v1::SEVERITY_ADVICE, "hugepages", "DPDK runs with no huge pages, which is slower",
        "reserve some, as with \"sysctl vm.nr_hugepages=1024\", and take --no-huge out of eal");
  }
  if (const std::vector<unsigned> lcores = dataplane.DistantWorkers(); !lcores.empty()) {
    AddFinding(findings, v1::SEVERITY_ADVICE, "numa",
               fmt::format("the NIC is on NUMA node {}, but the worker on lcore {} is not, which "
                           "is slower",
                           port.node(), fmt::join(lcores, " and that on ")),
               fmt::format("in eal, give the workers CPUs from "
                           "/sys/devices/system/node/node{}/cpulist",
                           port.node()));
  }
  return findings;
}

// The control thread: it keeps the workers' tables, and the announced VIPs, in step with the
// controller and with the neighbours.
class Balancer {
 public:
  Balancer(EventLoop& loop, const Settings& settings, const Port& port, Dataplane& dataplane,
           UdpSocket control, std::unique_ptr<Announcer> announcer)
      : port_(port),
        mtu_(settings.port.mtu),
        dataplane_(dataplane),
        advice_(AdviseOnHardware(port, dataplane)),
        builder_(IdentityOf(settings, port), port.queues()),
        name_(settings.member.name),
        limits_(settings.member, incarnation_,
                {v1::gossip::Card::KIND_SLB, [] { return LimiterTime(); }}),
        neighbors_(port.mac(), settings.subnets, settings.port.vlan),
        prober_({std::bind_front(&Dataplane::SendOwn, &dataplane),
                 std::bind_front(&Dataplane::CountProbeAnswers, &dataplane)}),
        responder_(std::move(control), incarnation_),
        announcer_(std::move(announcer)),
        last_good_(settings.member),
        neighbor_timer_(loop, [this] { CheckNetwork(); }),
        probe_timer_(loop, [this] { Probe(); }),
        report_timer_(loop, [this] { Report(); }),
        session_(loop, settings.member, Greeting(settings), responder_.keys(),
                 std::bind_front(&Balancer::Follow, this),
                 std::bind_front(&Balancer::Answer, this)) {
    loop.Watch(dataplane.neighbor_fd(), [this] { HearNeighbors(); });
    neighbor_timer_.Every(Neighbors::kRetryInterval);
    probe_timer_.Every(PathProber::kStep);
    report_timer_.Every(1s);
    PublishTables();
    for (const auto& frame : neighbors_.Introductions()) dataplane_.SendOwn(frame);
    Resume();
  }

  // Returns whether the routers had anything to forget.
  bool Withdraw() {
    leaving_ = true;
    const bool announced = announcer_ && !announcer_->announced().empty();
    UpdateAnnouncements();
    return announced;
  }

  void Reload(const Path& file) {
    const StatusOr<Settings> reread = Settings::Read(file);
    session_.Reload(reread.ok() ? StatusOr<MemberSettings>(reread->member) : reread.status());
    if (reread.ok()) limits_.SetControllers(reread->member.controllers);
  }

  void HandBackLimits() { limits_.Leave(); }

  // Whether the other threads have gone round their loops since the last call.
  bool IsWorking() {
    const bool workers = dataplane_.MadeProgress();
    return responder_.MadeProgress() && workers;
  }

  Status Health() const {
    if (leaving_) return Failure("it is stopping");
    if (!assigned_) return Failure("it has no configuration yet");
    if (!link_up_) return Failure("the port's link is down");
    const std::vector<IpAddress> backends = builder_.Destinations();
    if (backends.empty() ||
        std::ranges::any_of(backends, std::bind_front(&Neighbors::CanReach, &neighbors_))) {
      return OkStatus();
    }
    return Failure("{}", neighbors_.Problem());
  }

  void Collect(Metrics& metrics) {
    metrics.AddNamedCounters("slb", ReadCounters(true));
    AddTrafficMetrics(builder_, dataplane_, metrics);
    metrics.AddGauge({"slb_announced_vips", "VIPs in the routing table that BIRD reads."}, {},
                     announcer_ ? static_cast<double>(announcer_->announced().size()) : 0);
    metrics.AddGauge({"slb_unreachable_backends", "Backends that do not answer this SLB's probes."},
                     {}, static_cast<double>(builder_.unreachable().size()));
    limits_.Collect(metrics);
    session_.Collect(metrics);
  }

 private:
  v1::Hello Greeting(const Settings& settings) const {
    v1::Hello hello;
    hello.set_role(v1::ROLE_SLB);
    hello.set_knows_service_pools(true);
    hello.set_knows_fences(true);
    hello.set_knows_probes(true);
    hello.set_knows_limits(true);
    hello.set_incarnation(incarnation_.value());
    hello.set_data_address(settings.subnets.front().address.address.ToString());
    if (settings.subnets.size() > 1) {
      hello.set_other_data_address(settings.subnets.back().address.address.ToString());
    }
    return hello;
  }

  void Resume() {
    const StatusOr<LastGood::Saved> saved = last_good_.Load();
    const Status status = saved.ok() ? builder_.Assign(saved->assignment) : saved.status();
    if (status.ok()) {
      spdlog::info("forwarding by the last good configuration");
      Activate(saved->assignment);
    } else if (!absl::IsNotFound(status)) {
      spdlog::warn("waiting for the controller: {}", Message(status));
    }
  }

  void Follow(const v1::Assignment& assignment, const Endpoint& controller) {
    v1::MemberUpdate update;
    if (const Status status = builder_.Assign(assignment); status.ok()) {
      *update.mutable_confirmation() = Activate(assignment);
      last_good_.Save(builder_.SpellOut(assignment), controller);
    } else {
      spdlog::error("refused the controller's configuration: {}", Message(status));
      update.mutable_confirmation()->set_error(Message(status));
    }
    session_.Send(std::move(update));
    Report();
  }

  void SetLimits(const v1::Assignment& assignment) {
    const std::vector<std::string> slbs(assignment.slb_limiters().begin(),
                                        assignment.slb_limiters().end());
    std::vector<ratelimit::LimiterSet::Team> teams;
    for (const v1::GroupPlan& group : assignment.groups()) {
      if (auto plan = ratelimit::PlanTeam(group, false, slbs, name_))
        teams.push_back({*std::move(plan), builder_.groups().at(GroupId(group.id())).meters});
    }
    limits_.SetTeams(teams);
  }

  v1::Confirmation Activate(const v1::Assignment& assignment) {
    SetLimits(assignment);
    v1::Confirmation confirmation =
        responder_.SetGroups(assignment, std::bind_front(&TableBuilder::cell, &builder_));
    neighbors_.SetDestinations(builder_.Destinations());
    prober_.SetBackends(builder_);
    if (prober_.unreachable() != builder_.unreachable())
      builder_.SetUnreachable(prober_.unreachable());
    PublishTables();
    assigned_ = true;
    CheckNetwork();
    return confirmation;
  }

  void Answer(const v1::Instruction& instruction) {
    if (!instruction.has_trace()) return;
    v1::MemberUpdate update;
    update.mutable_trace()->set_id(instruction.trace().id());
    *update.mutable_trace()->mutable_trace() =
        TraceFlow(instruction.trace().flow(), builder_, dataplane_.tables(), dataplane_.flows(),
                  SlbClock::now());
    session_.Send(std::move(update));
  }

  void PublishTables() {
    dataplane_.Publish(builder_.Build(std::bind_front(&Neighbors::Resolve, &neighbors_)));
  }

  // When many backends go together, the tables are built anew only a few times a second.
  void Probe() {
    constexpr Nanos kBetweenRebuilds = 200ms;
    census_.Step(builder_, dataplane_.flows(), SlbClock::now());
    prober_.Step(dataplane_.tables());
    if (SteadyClock::now() < next_rebuild_ || prober_.unreachable() == builder_.unreachable())
      return;
    builder_.SetUnreachable(prober_.unreachable());
    PublishTables();
    UpdateAnnouncements();
    Report();
    next_rebuild_ = SteadyClock::now() + kBetweenRebuilds;
  }

  void CheckNetwork() {
    for (const auto& request : neighbors_.Poll(SteadyClock::now())) dataplane_.SendOwn(request);
    link_up_ = port_.LinkUp();
    UpdateAnnouncements();
  }

  void HearNeighbors() {
    bool learned = false;
    dataplane_.ReceiveNeighborFrames([&](std::span<const uint8_t> frame) {
      const Neighbors::Reaction reaction = neighbors_.OnFrame(frame, SteadyClock::now());
      if (reaction.reply) dataplane_.SendOwn(*reaction.reply);
      if (reaction.malformed) ++malformed_neighbor_frames_;
      learned = learned || reaction.learned;
    });
    if (!learned) return;
    PublishTables();
    UpdateAnnouncements();
    Report();
  }

  // A group's VIPs are announced while one of its backends has a next hop, but for those of a
  // service that is down and asks for their withdrawal.
  void UpdateAnnouncements() {
    if (!announcer_) return;
    std::set<IpAddress> vips;
    for (const auto& [id, group] : builder_.groups()) {
      const bool served = std::ranges::any_of(group.backends, [&](const auto& entry) {
        return entry.second.pooled && neighbors_.CanReach(entry.first);
      });
      if (!served || !link_up_ || leaving_) continue;
      for (const auto& [vip, index] : group.vips) vips.insert(vip);
      for (const PoolPlan& pool : group.pools) {
        for (const auto& [vip, service] : pool.services()) {
          if (service.withdraw_when_down() && pool.IsDown()) vips.erase(vip);
        }
      }
    }
    const Status status = announcer_->Announce(vips);
    if (!status.ok() && status != announced_) spdlog::error(Message(status));
    announced_ = status;
  }

  std::map<std::string, uint64_t> ReadCounters(bool zeros_too) const {
    std::map<std::string, uint64_t> counters = dataplane_.ReadCounters(zeros_too);
    if (zeros_too || malformed_neighbor_frames_ != 0)
      counters["drop_bad_arp"] = malformed_neighbor_frames_;
    responder_.drops().AddTo(counters, zeros_too);
    return counters;
  }

  void Report() {
    v1::MemberUpdate update;
    v1::Report& report = *update.mutable_report();
    for (const auto& [name, count] : ReadCounters(false))
      (*report.mutable_counters())[name] = count;
    report.set_datapath(port_.driver());
    report.set_mtu(mtu_);
    report.set_problem(link_up_ ? neighbors_.Problem() : "the port's link is down");
    if (report.problem().empty()) report.set_problem(Message(announced_));
    report.set_forwarding(assigned_ && report.problem().empty());
    AddLastGoodFinding(*report.mutable_findings(), last_good_.Problem());
    if (const Status merging = port_.StopMerging(); !merging.ok()) {
      AddFinding(*report.mutable_findings(), v1::SEVERITY_PROBLEM, "offload",
                 "merged frames are lost: " + Message(merging),
                 "turn GRO and LRO off with \"ethtool -K\", or use AF_XDP");
    }
    prober_.Examine(dataplane_.tables(), *report.mutable_findings());
    limits_.Examine(*report.mutable_findings());
    report.mutable_findings()->MergeFrom(advice_);
    census_.AddTo(report);
    session_.Send(std::move(update));
  }

  const Incarnation incarnation_ = NewIncarnation();
  const Port& port_;
  const uint16_t mtu_;
  Dataplane& dataplane_;
  const Findings advice_;
  TableBuilder builder_;
  const std::string name_;
  ratelimit::LimitDriver limits_;
  Neighbors neighbors_;
  PathProber prober_;
  UdpCensus census_;
  SwitchResponder responder_;
  std::unique_ptr<Announcer> announcer_;
  LastGood last_good_;
  Status announced_;
  bool assigned_ = false;
  bool link_up_ = true;
  bool leaving_ = false;
  uint64_t malformed_neighbor_frames_ = 0;
  EventLoop::Timer neighbor_timer_;
  SteadyClock::time_point next_rebuild_;
  EventLoop::Timer probe_timer_;
  EventLoop::Timer report_timer_;
  MemberSession session_;
};

}  // namespace

Status RunBalancer(const Settings& settings, const Path& file) {
  Daemon daemon;
  EventLoop& loop = daemon.loop();
  ASSIGN_OR_RETURN(UdpSocket control, UdpSocket::Bind(settings.member.ControlEndpoint()));
  if (const Status stamps = control.UseSoftwareStamps(); !stamps.ok()) {
    spdlog::warn(Message(stamps));
  }
  std::unique_ptr<Announcer> announcer;
  if (settings.announce) {
    ASSIGN_OR_RETURN(announcer, Announcer::Open(settings.announce->table));
  }
  ASSIGN_OR_RETURN(const auto eal, Eal::Start(settings.eal));
  ASSIGN_OR_RETURN(const auto port, Port::Open(*eal, settings.port));
  port->StopMerging().IgnoreError();  // Each report tries again, and has the error.
  ASSIGN_OR_RETURN(const auto dataplane,
                   Dataplane::Create(*port, settings.idle, settings.forwarder));
  dataplane->Start();
  spdlog::info("{} is running {} worker(s) on a {} port{}", settings.member.name, port->queues(),
               port->driver(),
               port->offloads().ipv4 || port->offloads().udp ? ", with checksum offload" : "");

  Balancer balancer(loop, settings, *port, *dataplane, std::move(control), std::move(announcer));
  ASSIGN_OR_RETURN(const auto metrics,
                   MetricsServer::Start(settings.member.metrics, loop,
                                        {std::bind_front(&Balancer::Collect, &balancer),
                                         std::bind_front(&Balancer::Health, &balancer)}));
  const auto captures = CaptureServer::Open(loop, settings.member, *dataplane);
  if (!captures.ok()) spdlog::warn("no captures: {}", Message(captures.status()));
  daemon.OnReload([&] { balancer.Reload(file); });
  const Supervision supervision(loop, [&] { return balancer.IsWorking(); });
  loop.Run();
  Supervision::SayStopping();

  // A second signal cuts the wait short.
  if (balancer.Withdraw()) {
    spdlog::info("withdrew the VIPs; forwarding for {} more",
                 FormatDuration(settings.announce->linger));
    EventLoop::Timer linger(loop, [&] { loop.Stop(); });
    linger.After(settings.announce->linger);
    loop.Run();
  }
  balancer.HandBackLimits();
  return OkStatus();
}

}  // namespace beaver::slb
