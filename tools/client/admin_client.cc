#include "tools/client/admin_client.h"

#include <thread>

#include "proto/names.h"
#include "proto/rpc.h"

namespace beaver {
namespace {

constexpr Nanos kCallTimeout = 30s;
// The controller enforces the real limits, and keepalives notice if it has gone.
constexpr Nanos kLongestSnapshot = 48h;
constexpr Nanos kFirstPause = 5ms;
constexpr Nanos kLongestPause = 250ms;
// A round with less time than this would be rejected for that alone, and hide the real reason.
constexpr Nanos kShortestRetry = 50ms;

}  // namespace

AdminClient::AdminClient(std::string target) : target_(std::move(target)) {
  QuietGrpc();
  stub_ = v1::Admin::NewStub(DialController(target_));
}

template <typename Request, typename Response>
StatusOr<Response> AdminClient::Call(grpc::Status (v1::Admin::Stub::*method)(grpc::ClientContext*,
                                                                             const Request&,
                                                                             Response*),
                                     const Request& request, Nanos extra_time) const {
  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + kCallTimeout + extra_time);
  Response response;
  RETURN_IF_ERROR(Explain((*stub_.*method)(&context, request, &response)));
  return response;
}

Status AdminClient::Explain(const grpc::Status& status) const {
  if (status.error_code() != grpc::UNAVAILABLE) return FromGrpc(status);
  // gRPC's text ends with the cause, after several layers of its own.
  const std::string& text = status.error_message();
  const size_t last_layer = text.rfind(": ");
  return Error(StatusCode::kUnavailable, "cannot reach the controller at {}: {}", target_,
               last_layer == std::string::npos ? text : text.substr(last_layer + 2));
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
  grpc::ClientContext context;
  const auto reader = stub_->ReadState(&context, request);
  Status status;
  for (v1::StateChunk chunk; status.ok() && reader->Read(&chunk);) status = sink(chunk.data());
  if (!status.ok()) context.TryCancel();
  status.Update(Explain(reader->Finish()));
  return status;
}

Status AdminClient::Watch(const v1::WatchRequest& request,
                          const std::function<void(const v1::WatchEvent&)>& on_event,
                          const std::stop_token& stop) const {
  grpc::ClientContext context;
  const std::stop_callback on_stop(stop, [&] { context.TryCancel(); });
  const auto reader = stub_->Watch(&context, request);
  for (v1::WatchEvent event; reader->Read(&event);) on_event(event);
  const Status status = Explain(reader->Finish());
  return stop.stop_requested() ? OkStatus() : status;
}

Status AdminClient::WithEcho(const std::string& vip,
                             const std::function<void(uint16_t)>& use) const {
  grpc::ClientContext context;
  v1::OpenEchoRequest request;
  request.set_vip(vip);
  const auto reader = stub_->OpenEcho(&context, request);
  v1::EchoReady ready;
  if (!reader->Read(&ready)) return Explain(reader->Finish());
  use(ready.port());
  context.TryCancel();
  reader->Finish();
  return OkStatus();
}

StatusOr<v1::Snapshot> AdminClient::TakeSnapshot(const v1::TakeSnapshotRequest& request) const {
  return Call(&v1::Admin::Stub::TakeSnapshot, request, kLongestSnapshot);
}

StatusOr<v1::Snapshot> AdminClient::TakeSnapshotWithRetries(
    v1::TakeSnapshotRequest request, int tries,
    const std::function<void(const v1::Snapshot&)>& on_retry) const {
  auto deadline = SteadyClock::now() + Nanos(request.timeout_ns());
  for (Nanos pause = kFirstPause;; pause = std::min(2 * pause, kLongestPause)) {
    ASSIGN_OR_RETURN(v1::Snapshot snapshot, TakeSnapshot(request));
    deadline += Nanos(snapshot.collect_ns());
    const Nanos left = deadline - SteadyClock::now() - pause;
    if (snapshot.verdict() == v1::VERDICT_ACCEPTED || --tries <= 0 || left < kShortestRetry) {
      return snapshot;
    }
    if (on_retry) on_retry(snapshot);
    std::this_thread::sleep_for(pause);
    request.set_timeout_ns(left.count());
  }
}

}  // namespace beaver
