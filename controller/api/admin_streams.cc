// The calls of AdminService that last as long as the client wants.

#include <absl/cleanup/cleanup.h>

#include <thread>

#include "common/rpc/rpc.h"
#include "controller/api/admin_service.h"
#include "controller/api/authorization.h"
#include "proto/wire/echo.h"

namespace beaver::controller {
namespace {

constexpr Nanos kSummaryInterval = 200ms;
constexpr Nanos kEchoPoll = 10ms;
constexpr Nanos kWatchHandover = 2s;
constexpr Nanos kHandoverPoll = 10ms;

class WatchStream {
 public:
  WatchStream(Subscription& subscription, grpc::ServerWriter<v1::WatchEvent>& writer)
      : subscription_(subscription), writer_(writer) {}

  // These return false once the client has gone.
  bool Deliver(const Subscription::Delivery& delivery) {
    v1::WatchEvent event;
    if (delivery.missed) *event.mutable_missed() = *delivery.missed;
    if (delivery.missed && !writer_.Write(event)) return false;
    if (!delivery.verdicts) return true;
    const JudgedRun& verdicts = *delivery.verdicts;
    for (SnapshotId id = verdicts.ids().first; id <= verdicts.ids().last; id = id.Next()) {
      if (!verdicts.Accepts(id)) continue;
      *event.mutable_snapshot() = verdicts.Describe(id).snapshot;
      if (!writer_.Write(event)) return false;
    }
    return true;
  }

  bool Summarize() {
    for (v1::Snapshot& round : subscription_.TakeExamples()) {
      v1::WatchEvent event;
      *event.mutable_example() = std::move(round);
      if (!writer_.Write(event)) return false;
    }
    *last_.mutable_summary() = subscription_.Summary();
    next_summary_ = SteadyClock::now() + kSummaryInterval;
    return writer_.Write(last_);
  }

  Nanos UntilSummary() const { return next_summary_ - SteadyClock::now(); }
  const v1::WatchSummary& summary() const { return last_.summary(); }

 private:
  Subscription& subscription_;
  grpc::ServerWriter<v1::WatchEvent>& writer_;
  v1::WatchEvent last_;
  SteadyClock::time_point next_summary_ = SteadyClock::now();
};

// A watch ends itself. One that only follows has to be told.
bool FollowerIsDone(const v1::WatchRequest& request, const v1::WatchSummary& summary) {
  return request.follow() &&
         ((request.count() != 0 && summary.issued() >= request.count()) ||
          (request.duration_ns() != 0 && summary.elapsed_ns() >= request.duration_ns()));
}

StatusOr<Endpoint> StartEcho(Fleet& fleet, const std::string& vip) {
  ASSIGN_OR_RETURN(const IpAddress address, IpAddress::Parse(vip));
  ASSIGN_OR_RETURN(Group * group, fleet.FindGroup(vip, ""));
  if (group->echo()) {
    return Failure("group {} is being calibrated already", Quoted(group->config().name()));
  }
  for (const v1::Service& service : group->config().services()) {
    if (service.protocol() == v1::PROTOCOL_UDP && service.port() == kEchoPort) {
      return Failure("calibration needs UDP port {}, which is a service of the group", kEchoPort);
    }
  }
  group->SetEcho(Endpoint{address, kEchoPort});
  return *group->echo();
}

// Whether every member has the echo, or an error if there is nobody to answer.
StatusOr<bool> EchoIsReady(Fleet& fleet, const std::string& vip) {
  ASSIGN_OR_RETURN(const Group* group, fleet.FindGroup(vip, ""));
  const auto obstacle = group->FindObstacle(true);
  if (obstacle && !obstacle->worth_waiting) return Failure("{}", obstacle->rejection.detail);
  return !obstacle;
}

}  // namespace

grpc::Status AdminService::Watch(grpc::ServerContext* context, const v1::WatchRequest* request,
                                 grpc::ServerWriter<v1::WatchEvent>* writer) {
  const auto subscription =
      std::make_shared<Subscription>(request->with_state(), request->with_examples());
  const auto subscribe = [&] {
    return loop_.Call([&] { return runtime_.requests.Subscribe(*request, subscription); });
  };
  // A client that cancels its watch returns before that watch has ended here.
  const auto give_up = SteadyClock::now() + kWatchHandover;
  StatusOr<std::string> group = subscribe();
  while (absl::IsAlreadyExists(group.status()) && !context->IsCancelled() &&
         SteadyClock::now() < give_up) {
    std::this_thread::sleep_for(kHandoverPoll);
    group = subscribe();
  }
  if (!group.ok()) return ToGrpc(group.status());
  const auto unsubscribe = [&] {
    loop_.Call([&] { runtime_.requests.Unsubscribe(*group, subscription); });
  };
  const absl::Cleanup cleanup = [&] { unsubscribe(); };

  StatusOr<Caller> caller = Caller::Identify(*context, credentials_);
  WatchStream stream(*subscription, *writer);
  while (!context->IsCancelled()) {
    const Subscription::Delivery delivery = subscription->Next(stream.UntilSummary());
    if (!stream.Deliver(delivery)) break;
    if (!delivery.end && stream.UntilSummary() > 0ns) continue;
    if (!stream.Summarize()) break;
    if (const Status trusted = caller.ok() ? caller->CheckAgain() : caller.status(); !trusted.ok())
      return ToGrpc(trusted);
    if (delivery.end) return ToGrpc(*delivery.end);
    if (FollowerIsDone(*request, stream.summary())) {
      unsubscribe();
      subscription->End(OkStatus());
    }
  }
  return grpc::Status::CANCELLED;
}

grpc::Status AdminService::OpenEcho(grpc::ServerContext* context,
                                    const v1::OpenEchoRequest* request,
                                    grpc::ServerWriter<v1::EchoReady>* writer) {
  const auto on_loop = [&](auto step) {
    return loop_.Call([&] {
      return runtime_.driver.Change([&](Fleet& fleet) { return step(fleet, request->vip()); });
    });
  };
  const StatusOr<Endpoint> echo = on_loop(StartEcho);
  if (!echo.ok()) return ToGrpc(echo.status());
  const absl::Cleanup stop = [&] {
    on_loop([&](Fleet& fleet, const std::string&) {
      fleet.EndEcho(*echo);
      return true;
    });
  };
  for (bool announced = false; !context->IsCancelled(); std::this_thread::sleep_for(kEchoPoll)) {
    const StatusOr<bool> ready = announced ? false : on_loop(EchoIsReady);
    if (!ready.ok()) return ToGrpc(ready.status());
    if (!*ready) continue;
    v1::EchoReady message;
    message.set_port(echo->port);
    announced = writer->Write(message);
  }
  return grpc::Status::CANCELLED;
}

}  // namespace beaver::controller
