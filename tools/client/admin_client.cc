#include "tools/client/admin_client.h"

#include <absl/strings/str_split.h>

#include <thread>

#include "common/model/names.h"
#include "common/model/watch_summary.h"
#include "common/rpc/rpc.h"

namespace beaver {
namespace {

constexpr Nanos kCallTimeout = 30s;
// The controller enforces the real limits, and keepalives notice if it has gone.
constexpr Nanos kLongestSnapshot = 48h;
constexpr Nanos kFirstPause = 5ms;
constexpr Nanos kLongestPause = 250ms;
// After a recorder has failed, as each try may make every backend save.
constexpr Nanos kLongestPauseAfterSaves = 30s;
// A round with less time than this would be rejected for that alone, and hide the real reason.
constexpr Nanos kShortestRetry = 50ms;
constexpr Nanos kFailoverPatience = 10s;
constexpr Nanos kFailoverPause = 100ms;
// One that answers will soon know the new leader, while the next in the list may be the dead one.
constexpr int kTriesAtOneThatAnswers = 5;

}  // namespace

AdminClient::AdminClient(const std::string& targets, std::shared_ptr<CredentialsFile> credentials)
    : targets_(absl::StrSplit(targets, ',')),
      credentials_(std::move(credentials)),
      connection_(new Connection{.rotation = ServerRotation(targets_.size())}) {
  SetUpGrpc();
}

// It waits only while some controller says that a leader may come.
Status AdminClient::WithFailover(const Attempt& attempt, bool resumable,
                                 const std::stop_token& stop) const {
  auto give_up = SteadyClock::now() + kFailoverPatience;
  int answers = 0;
  for (size_t silent = 0;;) {
    absl::ReleasableMutexLock lock(&connection_->mutex);
    const std::string& target = targets_[connection_->rotation.current()];
    if (!connection_->stub) {
      connection_->stub = v1::Admin::NewStub(
          DialController(target, credentials_ ? credentials_->Current().get() : nullptr));
    }
    const std::shared_ptr<v1::Admin::Stub> stub = connection_->stub;
    lock.Release();

    bool progressed = false;
    Status status = attempt(*stub, progressed);
    if (stop.stop_requested()) return OkStatus();
    if (!absl::IsUnavailable(status)) return status;
    const bool answered = IsFailover(status);
    absl::ReleasableMutexLock again(&connection_->mutex);
    if (connection_->stub == stub && (!answered || ++answers % kTriesAtOneThatAnswers == 0)) {
      connection_->stub.reset();
      connection_->rotation.MoveOn(answered, SteadyClock::now());
    }
    again.Release();

    if (progressed) give_up = SteadyClock::now() + kFailoverPatience;
    silent = answered ? 0 : (progressed ? 0 : silent) + 1;
    if ((progressed && !resumable) || silent == targets_.size() || SteadyClock::now() >= give_up) {
      if (answered) return status;
      return Error(StatusCode::kUnavailable, "cannot reach the controller at {}: {}{}", target,
                   CauseOf(status), silent > 1 ? "; nor any other" : "");
    }
    if (answered) std::this_thread::sleep_for(kFailoverPause);
  }
}

template <typename Request, typename Response>
StatusOr<Response> AdminClient::Call(grpc::Status (v1::Admin::Stub::*method)(grpc::ClientContext*,
                                                                             const Request&,
                                                                             Response*),
                                     const Request& request, Nanos extra_time) const {
  Response response;
  RETURN_IF_ERROR(WithFailover([&](v1::Admin::Stub& stub, bool& /*progressed*/) {
    grpc::ClientContext context;
    context.set_deadline(std::chrono::system_clock::now() + kCallTimeout + extra_time);
    return FromGrpc((stub.*method)(&context, request, &response));
  }));
  return response;
}

StatusOr<v1::FleetStatus> AdminClient::GetStatus() const {
  return Call(&v1::Admin::Stub::GetStatus, v1::GetStatusRequest());
}

StatusOr<v1::Services> AdminClient::GetConfig() const {
  return Call(&v1::Admin::Stub::GetConfig, v1::GetConfigRequest());
}

StatusOr<v1::ApplyConfigResponse> AdminClient::ApplyConfig(
    const v1::ApplyConfigRequest& request) const {
  return Call(&v1::Admin::Stub::ApplyConfig, request);
}

StatusOr<v1::ApplyConfigResponse> AdminClient::SetDrained(const std::string& backend,
                                                          bool drained) const {
  v1::SetDrainedRequest request;
  request.set_backend(backend);
  request.set_drained(drained);
  return Call(&v1::Admin::Stub::SetDrained, request);
}

StatusOr<v1::TraceResponse> AdminClient::TraceFlow(const v1::TraceRequest& request) const {
  return Call(&v1::Admin::Stub::TraceFlow, request);
}

StatusOr<v1::ListSnapshotsResponse> AdminClient::ListSnapshots(
    const v1::ListSnapshotsRequest& request) const {
  return Call(&v1::Admin::Stub::ListSnapshots, request);
}

StatusOr<v1::Snapshot> AdminClient::GetSnapshot(const std::string& id) const {
  RETURN_IF_ERROR(SnapshotKey::Parse(id).status());
  v1::GetSnapshotRequest request;
  request.set_id(id);
  return Call(&v1::Admin::Stub::GetSnapshot, request);
}

StatusOr<v1::Snapshot> AdminClient::GetAccepted(const std::string& id) const {
  ASSIGN_OR_RETURN(v1::Snapshot snapshot, GetSnapshot(id));
  if (snapshot.verdict() == v1::VERDICT_ACCEPTED) return snapshot;
  return Failure("{} was rejected ({}), so it has no state", snapshot.id(),
                 EnumName(snapshot.reason()));
}

StatusOr<v1::Snapshot> AdminClient::DeleteSnapshot(const std::string& id) const {
  RETURN_IF_ERROR(SnapshotKey::Parse(id).status());
  v1::DeleteSnapshotRequest request;
  request.set_id(id);
  return Call(&v1::Admin::Stub::DeleteSnapshot, request);
}

Status AdminClient::ReadState(const v1::ReadStateRequest& request, const ByteSink& sink) const {
  return WithFailover([&](v1::Admin::Stub& stub, bool& progressed) {
    grpc::ClientContext context;
    const auto reader = stub.ReadState(&context, request);
    Status status;
    for (v1::StateChunk chunk; status.ok() && reader->Read(&chunk); progressed = true)
      status = sink(chunk.data());
    if (!status.ok()) context.TryCancel();
    status.Update(FromGrpc(reader->Finish()));
    return status;
  });
}

StatusOr<v1::Snapshot> AdminClient::ImportSnapshot(
    const std::function<Status(const PartSink&)>& produce) const {
  RETURN_IF_ERROR(GetConfig().status());  // It waits for a leader, which a stream cannot do.
  v1::Snapshot stored;
  RETURN_IF_ERROR(WithFailover([&](v1::Admin::Stub& stub, bool& progressed) {
    progressed = true;
    grpc::ClientContext context;
    const auto writer = stub.ImportSnapshot(&context, &stored);
    bool refused = false;
    Status produced = produce([&](const v1::ImportPart& part) {
      refused = !writer->Write(part);
      return refused ? Failure("the controller ended the import") : OkStatus();
    });
    if (!produced.ok() && !refused) context.TryCancel();
    writer->WritesDone();
    const Status answer = FromGrpc(writer->Finish());
    return produced.ok() || (refused && !answer.ok()) ? answer : produced;
  }));
  return stored;
}

Status AdminClient::Restore(const v1::RestoreRequest& request,
                            const std::function<void(const v1::RestoreEvent&)>& on_event) const {
  RETURN_IF_ERROR(SnapshotKey::Parse(request.id()).status());
  bool begun = false;
  Status status = WithFailover([&](v1::Admin::Stub& stub, bool& progressed) {
    grpc::ClientContext context;
    const auto reader = stub.Restore(&context, request);
    for (v1::RestoreEvent event; reader->Read(&event); begun = progressed = true) on_event(event);
    return FromGrpc(reader->Finish());
  });
  if (!begun || request.dry_run() || !absl::IsUnavailable(status)) return status;
  return Failure("{}. The group may be fenced: run the same command again", Message(status));
}

StatusOr<v1::ApplyConfigResponse> AdminClient::Unfence(const v1::UnfenceRequest& request) const {
  return Call(&v1::Admin::Stub::Unfence, request);
}

StatusOr<v1::FleetLimits> AdminClient::GetLimits(const v1::GetLimitsRequest& request) const {
  return Call(&v1::Admin::Stub::GetLimits, request);
}

StatusOr<v1::ApplyConfigResponse> AdminClient::ForgetLimiter(
    const v1::ForgetLimiterRequest& request) const {
  return Call(&v1::Admin::Stub::ForgetLimiter, request);
}

StatusOr<v1::StandbyStatus> AdminClient::GetStandby(const v1::GetStandbyRequest& request) const {
  return Call(&v1::Admin::Stub::GetStandby, request);
}

// Going back to an early cut takes as long as loading the data does.
StatusOr<v1::PromoteReport> AdminClient::Promote(const v1::PromoteRequest& request) const {
  return Call(&v1::Admin::Stub::Promote, request, 48h);
}

StatusOr<v1::ApplyConfigResponse> AdminClient::FollowPrimary(
    const v1::FollowPrimaryRequest& request) const {
  return Call(&v1::Admin::Stub::FollowPrimary, request);
}

Status AdminClient::Watch(const v1::WatchRequest& request,
                          const std::function<void(const v1::WatchEvent&)>& on_event,
                          const std::stop_token& stop) const {
  const auto start = SteadyClock::now();
  std::optional<v1::WatchSummary> totals;
  const auto attempt = [&](v1::Admin::Stub& stub, bool& progressed) {
    const std::optional<v1::WatchSummary> earlier = totals;
    v1::WatchRequest rest = request;
    if (earlier && request.count() != 0) {
      if (earlier->issued() >= request.count()) return OkStatus();
      rest.set_count(request.count() - earlier->issued());
    }
    if (earlier && request.duration_ns() != 0) {
      rest.set_duration_ns(request.duration_ns() - Nanos(SteadyClock::now() - start).count());
      if (rest.duration_ns() <= 0) return OkStatus();
    }
    grpc::ClientContext context;
    const std::stop_callback on_stop(stop, [&] { context.TryCancel(); });
    const auto reader = stub.Watch(&context, rest);
    for (v1::WatchEvent event; reader->Read(&event); progressed = true) {
      if (event.has_summary() && earlier) {
        *event.mutable_summary() =
            JoinSummaries(*earlier, event.summary(), SteadyClock::now() - start);
      }
      if (event.has_summary()) totals = event.summary();
      on_event(event);
    }
    return FromGrpc(reader->Finish());
  };
  return WithFailover(attempt, true, stop);
}

Status AdminClient::WithEcho(const std::string& vip,
                             const std::function<void(uint16_t)>& use) const {
  return WithFailover([&](v1::Admin::Stub& stub, bool& /*progressed*/) {
    grpc::ClientContext context;
    v1::OpenEchoRequest request;
    request.set_vip(vip);
    const auto reader = stub.OpenEcho(&context, request);
    v1::EchoReady ready;
    if (!reader->Read(&ready)) return FromGrpc(reader->Finish());
    use(ready.port());
    context.TryCancel();
    reader->Finish();
    return OkStatus();
  });
}

StatusOr<v1::Snapshot> AdminClient::TakeSnapshot(const v1::TakeSnapshotRequest& request) const {
  return Call(&v1::Admin::Stub::TakeSnapshot, request, kLongestSnapshot);
}

StatusOr<v1::Snapshot> AdminClient::TakeSnapshotWithRetries(
    v1::TakeSnapshotRequest request, int tries,
    const std::function<void(const v1::Snapshot&)>& on_retry) const {
  const Nanos timeout(request.timeout_ns());
  auto deadline = SteadyClock::now() + timeout;
  std::optional<v1::Snapshot> first;
  for (Nanos pause = kFirstPause;; pause *= 2) {
    ASSIGN_OR_RETURN(v1::Snapshot snapshot, TakeSnapshot(request));
    if (snapshot.verdict() == v1::VERDICT_ACCEPTED) return snapshot;
    const bool costly = snapshot.reason() == v1::REASON_RECORD_FAILED || snapshot.size() != 0;
    pause = std::min(pause, costly ? std::clamp(timeout / 4, kLongestPause, kLongestPauseAfterSaves)
                                   : kLongestPause);
    deadline += Nanos(snapshot.prepare_ns() + snapshot.collect_ns());
    const Nanos left = deadline - SteadyClock::now() - pause;
    if (tries == 1 || left < kShortestRetry) {
      if (first && (first->reason() != snapshot.reason() || first->host() != snapshot.host() ||
                    (costly && first->detail() != snapshot.detail()))) {
        *snapshot.mutable_detail() +=
            fmt::format("; the first try, {}, failed otherwise ({}): {}", first->id(),
                        EnumName(first->reason()), first->detail());
      }
      return snapshot;
    }
    if (tries > 1) --tries;
    if (on_retry) on_retry(snapshot);
    if (!first) first = std::move(snapshot);
    std::this_thread::sleep_for(pause);
    request.set_timeout_ns(left.count());
  }
}

}  // namespace beaver
