#include "controller/api/admin_service.h"

#include <absl/time/clock.h>
#include <spdlog/spdlog.h>

#include "common/model/names.h"
#include "common/model/services_file.h"
#include "common/model/state_codec.h"
#include "common/rpc/rpc.h"
#include "common/rpc/tls_finding.h"
#include "common/text.h"
#include "controller/api/respond.h"
#include "controller/fleet/site_status.h"
#include "controller/limits/limit_report.h"

namespace beaver::controller {
namespace {

// Afterwards the fence has a failure unless a restore is at work.
void ExplainFence(bool restoring, v1::GroupStatus& group) {
  v1::Fence& fence = *group.mutable_fence();
  if (restoring) {
    fence.clear_failure();
  } else if (fence.failure().empty()) {
    fence.set_failure("the controller stopped, or lost the lead, midway");
  }
  group.set_problem(
      restoring ? fmt::format("fenced: restoring {}", fence.snapshot())
                : fmt::format("fenced: the restore of {} did not finish", fence.snapshot()));
}

}  // namespace

bool AdminService::Leads() const {
  return loop_.Call([this] { return runtime_.driver.leads(); });
}

grpc::Status AdminService::GetStatus(grpc::ServerContext* /*context*/,
                                     const v1::GetStatusRequest* /*request*/,
                                     v1::FleetStatus* response) {
  v1::FleetLimits limits;
  *response = loop_.Call([&] {
    limits = ListTeams(runtime_.driver.services());
    v1::FleetStatus status = runtime_.driver.Describe();
    for (v1::GroupStatus& group : *status.mutable_groups()) {
      if (group.has_fence()) ExplainFence(runtime_.restores.IsClaimed(group.name()), group);
    }
    ExamineSites(runtime_.driver.DescribeSites(), *status.mutable_findings());
    return status;
  });
  for (const v1::ControllerStatus& controller : peers_.All())
    *response->add_controllers() = controller;
  Findings own;
  examine_(own);
  keeper_.Examine(own);
  runtime_.configuration.Examine(own);
  AddTlsFinding(own, credentials_);
  for (v1::Finding& finding : own) {
    if (finding.host().empty()) finding.set_host("controller");
  }
  response->mutable_findings()->MergeFrom(own);
  AddReports(limits_.server, limits);
  ExamineLimits(limits, *response->mutable_findings());
  return grpc::Status::OK;
}

grpc::Status AdminService::GetConfig(grpc::ServerContext* /*context*/,
                                     const v1::GetConfigRequest* /*request*/,
                                     v1::Services* response) {
  *response = loop_.Call([this] { return runtime_.driver.services(); });
  return grpc::Status::OK;
}

grpc::Status AdminService::ApplyConfig(grpc::ServerContext* /*context*/,
                                       const v1::ApplyConfigRequest* request,
                                       v1::ApplyConfigResponse* response) {
  return Respond(Apply(*request), response);
}

grpc::Status AdminService::SetDrained(grpc::ServerContext* /*context*/,
                                      const v1::SetDrainedRequest* request,
                                      v1::ApplyConfigResponse* response) {
  const auto change = [&] {
    return runtime_.configuration.SetDrained(request->backend(), request->drained());
  };
  return Respond(Reconfigure(change), response);
}

grpc::Status AdminService::TraceFlow(grpc::ServerContext* /*context*/,
                                     const v1::TraceRequest* request, v1::TraceResponse* response) {
  return Respond(Trace(*request), response);
}

grpc::Status AdminService::TakeSnapshot(grpc::ServerContext* /*context*/,
                                        const v1::TakeSnapshotRequest* request,
                                        v1::Snapshot* response) {
  return Respond(Take(*request), response);
}

grpc::Status AdminService::ListSnapshots(grpc::ServerContext* context,
                                         const v1::ListSnapshotsRequest* request,
                                         v1::ListSnapshotsResponse* response) {
  return Respond(FinderFor(*context).List(*request), response);
}

grpc::Status AdminService::GetSnapshot(grpc::ServerContext* context,
                                       const v1::GetSnapshotRequest* request,
                                       v1::Snapshot* response) {
  return Respond(FinderFor(*context).Get(request->id()), response);
}

grpc::Status AdminService::ReadState(grpc::ServerContext* context,
                                     const v1::ReadStateRequest* request,
                                     grpc::ServerWriter<v1::StateChunk>* writer) {
  v1::StateChunk chunk;
  return ToGrpc(FinderFor(*context).ReadState(*request, [&](std::string_view bytes) {
    chunk.set_data(bytes.data(), bytes.size());
    return writer->Write(chunk) ? OkStatus() : Error(StatusCode::kCancelled, "the reader has gone");
  }));
}

grpc::Status AdminService::DeleteSnapshot(grpc::ServerContext* context,
                                          const v1::DeleteSnapshotRequest* request,
                                          v1::Snapshot* response) {
  return Respond(FinderFor(*context).Delete(request->id()), response);
}

StatusOr<v1::ApplyConfigResponse> AdminService::Apply(const v1::ApplyConfigRequest& request) {
  const std::string name = request.file_name().empty() ? "services.yaml" : request.file_name();
  if (request.yaml().size() > kMaxTextFileBytes) {
    return Invalid("{} is larger than the limit of {} MiB", name, kMaxTextFileBytes >> 20);
  }
  ASSIGN_OR_RETURN(const v1::Services services, ParseServices(name, request.yaml()));
  return Reconfigure([&] { return runtime_.configuration.Apply(services, request.dry_run()); });
}

StatusOr<v1::ApplyConfigResponse> AdminService::Reconfigure(
    const std::function<StatusOr<v1::ApplyConfigResponse>()>& change) {
  RETURN_IF_ERROR(loop_.Call([&] { return runtime_.driver.serving(); }));
  // The change is posted to the loop before this returns, so any later call sees it.
  return runtime_.store_loop().Call(change);
}

// Another controller asks only for what this one has.
SnapshotFinder AdminService::FinderFor(const grpc::ServerContext& call) const {
  return Peers::WasRelayed(call) ? finder_.Alone() : finder_;
}

StatusOr<v1::TraceResponse> AdminService::Trace(const v1::TraceRequest& request) {
  constexpr Nanos kPatience = 3s;
  ASSIGN_OR_RETURN(const Endpoint source, Endpoint::Parse(request.source()));
  ASSIGN_OR_RETURN(const Endpoint vip, Endpoint::Parse(request.destination()));
  if (source.address.is_v4() != vip.address.is_v4()) {
    return Invalid("{} and {} are not of the same family", source.ToString(), vip.ToString());
  }
  if (request.protocol() != v1::PROTOCOL_TCP && request.protocol() != v1::PROTOCOL_UDP) {
    return Invalid("the protocol must be tcp or udp");
  }

  // All of these belong to the loop until the sink has gone.
  std::map<std::string, v1::Trace> traces;
  std::set<std::string> awaited;
  std::promise<void> complete;
  auto sink = std::make_shared<TraceRelay::Sink>([&](const v1::Trace& trace) {
    if (awaited.erase(trace.slb()) == 0) return;
    traces[trace.slb()] = trace;
    if (awaited.empty()) complete.set_value();
  });
  const std::future<void> done = complete.get_future();
  const bool asked = loop_.Call([&] {
    for (const std::string& name : runtime_.traces.Ask(request, sink)) awaited.insert(name);
    return !awaited.empty();
  });
  if (asked) done.wait_for(kPatience);
  loop_.Call([&] { sink.reset(); });
  if (!asked) return Failure("no SLB is connected");

  for (const std::string& name : awaited) {
    traces[name].set_slb(name);
    traces[name].set_choice(v1::CHOICE_NO_ANSWER);
  }
  v1::TraceResponse response;
  for (const auto& [name, trace] : traces) *response.add_slbs() = trace;
  return response;
}

StatusOr<Outcome> AdminService::RunRound(const v1::TakeSnapshotRequest& request) {
  ASSIGN_OR_RETURN(Request round, Request::From(request, ControllerClock::now()));
  std::shared_ptr<const JudgedRun> verdicts;
  const auto ended = std::make_shared<std::promise<Status>>();
  std::future<Status> status = ended->get_future();
  round.on_verdicts = [&verdicts](auto given) { verdicts = std::move(given); };
  Nanos prepared{};
  round.on_prepared = [&prepared](Nanos time) { prepared = time; };
  round.on_end = [ended](const Status& result) { ended->set_value(result); };
  RETURN_IF_ERROR(loop_.Call([&] {
    return runtime_.requests.Submit(request.vip(), request.group(), std::move(round)).status();
  }));
  RETURN_IF_ERROR(status.get());
  Outcome outcome = verdicts->Describe(verdicts->ids().first);
  outcome.snapshot.set_prepare_ns(prepared.count());
  return outcome;
}

Status AdminService::CheckName(const v1::TakeSnapshotRequest& request) {
  if (request.name().empty())
    return request.replace() ? Invalid("to replace a snapshot, give its name") : OkStatus();
  RETURN_IF_ERROR(ParseSnapshotName(request.name()).status());
  if (request.replace()) return OkStatus();
  ASSIGN_OR_RETURN(const std::string group, loop_.Call([&]() -> StatusOr<std::string> {
    ASSIGN_OR_RETURN(const Group* target,
                     runtime_.driver.fleet().FindGroup(request.vip(), request.group()));
    return target->config().name();
  }));
  return finder_.CheckNameFree(group, request.name());
}

StatusOr<v1::Snapshot> AdminService::Take(const v1::TakeSnapshotRequest& request) {
  RETURN_IF_ERROR(CheckName(request));
  ASSIGN_OR_RETURN(Outcome outcome, RunRound(request));
  v1::Snapshot& snapshot = outcome.snapshot;
  const WallTime now = std::chrono::system_clock::now();
  const WallTime cut = now - (ControllerClock::now() - outcome.cut);
  snapshot.set_time(
      absl::FormatTime("%Y-%m-%dT%H:%M:%E3SZ", absl::FromChrono(cut), absl::UTCTimeZone()));
  if (snapshot.verdict() == v1::VERDICT_ACCEPTED) {
    snapshot.set_name(request.name());
    if (const Status kept = keeper_.Keep(outcome, request.replace()); !kept.ok()) {
      spdlog::error(Message(kept));
      return kept;
    }
    spdlog::info(
        "stored {}{}, with {} of state from {} backend(s){}", snapshot.id(),
        snapshot.name().empty() ? "" : ", named " + snapshot.name(), FormatSize(snapshot.size()),
        snapshot.backends_size(),
        snapshot.left_out().empty() ? "" : fmt::format("; {} left out", snapshot.left_out_size()));
    return std::move(snapshot);
  }
  spdlog::warn("rejected {} ({}): {}", snapshot.id(), EnumName(snapshot.reason()),
               Printable(snapshot.detail()));
  outcome.files.clear();
  const Outcome stateless{WithoutState(snapshot)};
  // The caller needs the reason even if the disk is full, which may well be the reason.
  if (const Status stored = store_.Put(stateless, now); !stored.ok()) {
    spdlog::warn("cannot store the rejected round {}: {}", snapshot.id(), Message(stored));
  }
  return request.return_rejected_state() ? snapshot : stateless.snapshot;
}

}  // namespace beaver::controller
