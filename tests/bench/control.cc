// How long an operator waits: for a snapshot, and for a change to reach the SLB.

#include <netinet/in.h>
#include <poll.h>
#include <sys/resource.h>

#include <deque>
#include <future>

#include "beaver/v1/membership.grpc.pb.h"
#include "common/model/services_file.h"
#include "common/rpc/rpc.h"
#include "tests/bench/bench_lab.h"
#include "tests/support/packets.h"

namespace beaver::bench {
namespace {

// A backend's stream, with no backend behind it. It confirms every plan.
class StandIn : public grpc::ClientBidiReactor<v1::MemberUpdate, v1::Instruction> {
 public:
  StandIn(v1::Membership::Stub& stub, int number) {
    v1::Hello& hello = *update_.mutable_hello();
    hello.set_role(v1::ROLE_BACKEND);
    hello.set_name(fmt::format("web{}", number));
    hello.set_incarnation(number + 1);
    hello.set_control_endpoint("127.0.0.1:9");
    stub.async()->Join(&context_, this);
    StartWrite(&update_);
    StartCall();
  }

  ~StandIn() override {
    context_.TryCancel();
    done_.get_future().wait();
  }

  void OnWriteDone(bool ok) override {
    if (ok) StartRead(&instruction_);
  }

  // Real agents have machines of their own, so these yield the CPU.
  void OnReadDone(bool ok) override {
    if (!ok) return;
    setpriority(PRIO_PROCESS, gettid(), 19);
    v1::Confirmation& confirmation = *update_.mutable_confirmation() = {};
    for (const v1::GroupPlan& plan : instruction_.assignment().groups()) {
      v1::Confirmation::Group& group = *confirmation.add_groups();
      group.set_id(plan.id());
      group.set_generation(plan.generation());
      group.set_reserved(plan.reserved());
    }
    StartWrite(&update_);
  }

  void OnDone(const grpc::Status& /*status*/) override { done_.set_value(); }

 private:
  grpc::ClientContext context_;
  v1::MemberUpdate update_;
  v1::Instruction instruction_;
  std::promise<void> done_;
};

// An SLB answers ping for a VIP from the moment that its tables have it.
Status PingUntilAnswered(const UniqueFd& socket, const IpAddress& vip) {
  const test::Bytes request = test::Icmp("198.18.0.1", vip.ToString(), 8, 0, 0, {}).payload;
  const sockaddr_storage to = Endpoint{vip}.ToSockaddr();
  for (int i = 0; i < 30'000; ++i) {
    sendto(socket.get(), request.data(), request.size(), 0, reinterpret_cast<const sockaddr*>(&to),
           sizeof to);
    pollfd readable{socket.get(), POLLIN, 0};
    std::array<uint8_t, 128> answer{};
    while (poll(&readable, 1, 1) > 0 && recv(socket.get(), answer.data(), answer.size(), 0) > 0) {
      if (IpAddress::FromWire({&answer[12], 4}) == vip) return OkStatus();
    }
  }
  return Failure("{} never answered", vip.ToString());
}

// Each push gives the group a new VIP and one backend another weight.
StatusOr<Samples> MeasurePush(int backends) {
  ASSIGN_OR_RETURN(const auto lab, BenchLab::Up({.slbs = 1, .backends = 1, .app = "none"}));
  const auto stub = v1::Membership::NewStub(DialController(lab->lab().ControllerTarget()));
  std::deque<StandIn> agents;
  ASSIGN_OR_RETURN(v1::Services services, lab->admin().GetConfig());
  v1::Group& group = *services.mutable_groups(0);
  for (int i = 1; i < backends; ++i) {
    agents.emplace_back(*stub, i);
    v1::Backend& backend = *group.add_backends() = group.backends(0);
    backend.set_name(fmt::format("web{}", i));
    backend.set_address(IpAddress::FromV4(0xc6128000 + i).ToString());
  }
  UniqueFd socket;
  RETURN_IF_ERROR(lab->lab().Enter("router", [&] {
    socket = UniqueFd(::socket(AF_INET, SOCK_RAW | SOCK_CLOEXEC, IPPROTO_ICMP));
    return OkStatus();
  }));

  Samples times;
  for (uint32_t round = 0; round <= 9; ++round) {
    const IpAddress vip = IpAddress::FromV4(0xcb007120 + round);
    group.mutable_services(0)->set_vip(vip.ToString());
    group.mutable_backends(0)->set_weight(2 + round);
    v1::ApplyConfigRequest request;
    request.set_yaml(FormatServices(services));
    const auto start = SteadyClock::now();
    auto applied =
        std::async(std::launch::async, [&] { return lab->admin().ApplyConfig(request).status(); });
    RETURN_IF_ERROR(PingUntilAnswered(socket, vip));
    if (round != 0) times.values.push_back(Milliseconds(SteadyClock::now() - start));
    RETURN_IF_ERROR(applied.get());
    const auto settled = [&] {
      const StatusOr<v1::FleetStatus> fleet = lab->admin().GetStatus();
      return fleet.ok() && fleet->groups(0).ready();
    };
    if (!lab::WaitUntil(settled, 1min)) return Failure("the stand-ins did not all confirm");
  }
  return times;
}

Trial TimeCommand(const Command& command) {
  return [=]() -> StatusOr<double> {
    std::this_thread::sleep_for(100ms);  // So that the clocks must be probed again.
    const auto start = SteadyClock::now();
    RETURN_IF_ERROR(lab::RunChecked(command));
    return Milliseconds(SteadyClock::now() - start);
  };
}

StatusOr<Figure> MeasureSnapshotCommand() {
  ASSIGN_OR_RETURN(const auto lab, BenchLab::Up({}));
  ASSIGN_OR_RETURN(
      const auto times,
      Interleave(41, {TimeCommand({Built("beaverctl"), "--controller",
                                   lab->lab().ControllerTarget(), "snapshot", "--vip", lab::kVip}),
                      TimeCommand({Built("beaverctl"), "--version"})}));
  return Figure{"beaverctl snapshot, stored durably",
                "ms",
                times[0],
                "beaverctl --version",
                times[1],
                Score::kValue,
                {},
                20};
}

}  // namespace

StatusOr<Figures> MeasureControl(const Path& scratch) {
  setenv("BEAVER_LAB_DIR", scratch.c_str(), 1);
  ASSIGN_OR_RETURN(const Figure snapshot, MeasureSnapshotCommand());
  ASSIGN_OR_RETURN(const Samples hundred, MeasurePush(100));
  ASSIGN_OR_RETURN(const Samples thousand, MeasurePush(1000));
  return Figures{snapshot,
                 {"A change to 1,000 backends, up to the table swap",
                  "ms",
                  thousand,
                  "100 backends",
                  hundred,
                  Score::kValue,
                  {},
                  100}};
}

}  // namespace beaver::bench
