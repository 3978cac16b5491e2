#include "slb/balancer.h"

#include <spdlog/spdlog.h>

#include "common/daemon.h"
#include "proto/member_session.h"
#include "slb/dataplane.h"
#include "slb/neighbors.h"
#include "slb/switchboard.h"
#include "slb/table_builder.h"

namespace beaver::slb {
namespace {

// The control thread: it keeps the workers' tables in step with the controller and with ARP.
class Balancer {
 public:
  Balancer(EventLoop& loop, const Settings& settings, const Port& port, Dataplane& dataplane,
           UdpSocket control)
      : port_(port),
        dataplane_(dataplane),
        builder_({port.mac(), settings.address.address}),
        neighbors_(port.mac(), settings.address, settings.gateway),
        switchboard_(std::move(control), incarnation_),
        arp_timer_(loop, [this] { SendArpRequests(); }),
        report_timer_(loop, [this] { Report(); }),
        session_(
            loop, settings.member, Greeting(settings),
            [this](const v1::Assignment& assignment, const Endpoint&) { Follow(assignment); }) {
    loop.Watch(dataplane.arp_fd(), [this] { ReceiveArp(); });
    arp_timer_.Every(Neighbors::kRetryInterval);
    report_timer_.Every(1s);
  }

 private:
  v1::Hello Greeting(const Settings& settings) const {
    v1::Hello hello;
    hello.set_role(v1::ROLE_SLB);
    hello.set_incarnation(incarnation_.value());
    hello.set_data_address(settings.address.address.ToString());
    return hello;
  }

  void Follow(const v1::Assignment& assignment) {
    v1::MemberUpdate update;
    if (const Status status = builder_.Assign(assignment); status.ok()) {
      *update.mutable_confirmation() = Activate(assignment);
    } else {
      spdlog::error("refused the controller's configuration: {}", Message(status));
      update.mutable_confirmation()->set_error(Message(status));
    }
    session_.Send(std::move(update));
    Report();
  }

  v1::Confirmation Activate(const v1::Assignment& assignment) {
    v1::Confirmation confirmation =
        switchboard_.SetGroups(assignment, std::bind_front(&TableBuilder::cell, &builder_));
    neighbors_.SetDestinations(builder_.PooledAddresses());
    SendArpRequests();
    PublishTables();
    assigned_ = true;
    return confirmation;
  }

  void PublishTables() {
    dataplane_.Publish(builder_.Build(std::bind_front(&Neighbors::Resolve, &neighbors_)));
  }

  void SendArpRequests() {
    for (const auto& request : neighbors_.Poll(SteadyClock::now())) dataplane_.SendArp(request);
  }

  void ReceiveArp() {
    bool learned = false;
    dataplane_.ReceiveArp([&](std::span<const uint8_t> frame) {
      const Neighbors::Reaction reaction = neighbors_.OnFrame(frame, SteadyClock::now());
      if (reaction.reply) dataplane_.SendArp(*reaction.reply);
      if (reaction.malformed) ++malformed_arp_;
      learned = learned || reaction.learned;
    });
    if (!learned) return;
    PublishTables();
    Report();
  }

  void Report() {
    v1::MemberUpdate update;
    v1::Report& report = *update.mutable_report();
    auto& counters = *report.mutable_counters();
    for (const auto& [name, count] : dataplane_.ReadCounters()) counters[name] = count;
    if (malformed_arp_ != 0) counters["drop_bad_arp"] = malformed_arp_;
    switchboard_.drops().AddTo(counters);
    report.set_datapath(port_.driver());
    report.set_problem(neighbors_.Problem());
    report.set_forwarding(assigned_ && report.problem().empty());
    session_.Send(std::move(update));
  }

  const Incarnation incarnation_ = NewIncarnation();
  const Port& port_;
  Dataplane& dataplane_;
  TableBuilder builder_;
  Neighbors neighbors_;
  Switchboard switchboard_;
  bool assigned_ = false;
  uint64_t malformed_arp_ = 0;
  EventLoop::Timer arp_timer_;
  EventLoop::Timer report_timer_;
  MemberSession session_;
};

}  // namespace

Status RunBalancer(const Settings& settings) {
  Daemon daemon;
  ASSIGN_OR_RETURN(UdpSocket control, UdpSocket::Bind(settings.member.ControlEndpoint()));
  if (const Status stamps = control.UseSoftwareStamps(); !stamps.ok()) {
    spdlog::warn(Message(stamps));
  }
  ASSIGN_OR_RETURN(const auto eal, Eal::Start(settings.eal));
  ASSIGN_OR_RETURN(const auto port, Port::Open(*eal, settings.port));
  ForwarderOptions options = settings.forwarder;
  options.mac = port->mac();
  ASSIGN_OR_RETURN(const auto dataplane, Dataplane::Create(*port, settings.idle, options));
  dataplane->Start();
  spdlog::info("{} is running {} worker(s) on a {} port", settings.member.name, port->queues(),
               port->driver());

  const Balancer balancer(daemon.loop(), settings, *port, *dataplane, std::move(control));
  daemon.loop().Run();
  return OkStatus();
}

}  // namespace beaver::slb
