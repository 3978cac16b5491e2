// The calls of AdminService that bring a snapshot back.

#include <fmt/ranges.h>
#include <spdlog/spdlog.h>

#include "common/rpc/rpc.h"
#include "controller/api/admin_service.h"
#include "controller/api/restore_run.h"
#include "controller/api/snapshot_import.h"

namespace beaver::controller {
namespace {

StatusOr<std::string> FindGroupToUnfence(const Runtime& runtime,
                                         const v1::UnfenceRequest& request) {
  if (!request.vip().empty() || !request.group().empty()) {
    ASSIGN_OR_RETURN(const Group* group,
                     runtime.driver.fleet().FindGroup(request.vip(), request.group()));
    return group->config().name();
  }
  std::vector<std::string> fenced;
  for (const v1::Group& group : runtime.driver.services().groups()) {
    if (group.has_fence() || RefusesClients(group.site().stage())) fenced.push_back(group.name());
  }
  if (fenced.size() <= 1) return fenced.empty() ? "" : fenced.front();
  return Invalid("several groups are fenced ({}); choose one with --group",
                 fmt::join(fenced, ", "));
}

}  // namespace

grpc::Status AdminService::ImportSnapshot(grpc::ServerContext* /*context*/,
                                          grpc::ServerReader<v1::ImportPart>* reader,
                                          v1::Snapshot* response) {
  const auto import = [&]() -> Status {
    v1::ImportPart::End end;
    ASSIGN_OR_RETURN(Outcome outcome, ReceiveSnapshot(*reader, store_, end));
    RETURN_IF_ERROR(FindPlace(end, runtime_, finder_, outcome.snapshot));
    RETURN_IF_ERROR(keeper_.Keep(outcome, false));
    *response = std::move(outcome.snapshot);
    spdlog::info("imported {}, named {}", response->id(), response->name());
    return OkStatus();
  };
  return ToGrpc(import());
}

grpc::Status AdminService::Restore(grpc::ServerContext* context, const v1::RestoreRequest* request,
                                   grpc::ServerWriter<v1::RestoreEvent>* writer) {
  StatusOr<v1::Snapshot> snapshot = finder_.Get(request->id());
  if (!snapshot.ok()) return ToGrpc(snapshot.status());
  return ToGrpc(RestoreRun(runtime_, *request, *std::move(snapshot),
                           {[&] { return context->IsCancelled(); },
                            [&](const v1::RestoreEvent& event) { writer->Write(event); },
                            [&](const auto& round) { return Take(round); }})
                    .Run());
}

grpc::Status AdminService::Unfence(grpc::ServerContext* /*context*/,
                                   const v1::UnfenceRequest* request,
                                   v1::ApplyConfigResponse* response) {
  response->set_applied(true);
  bool fenced = false;
  bool was_paired = false;
  // The claim keeps a restore from starting meanwhile.
  const StatusOr<std::string> group = loop_.Call([&]() -> StatusOr<std::string> {
    RETURN_IF_ERROR(runtime_.driver.serving());
    ASSIGN_OR_RETURN(const std::string name, FindGroupToUnfence(runtime_, *request));
    if (name.empty()) return name;
    const v1::Group& config = (*runtime_.driver.fleet().FindGroup("", name))->config();
    was_paired = RefusesClients(config.site().stage());
    fenced = config.has_fence() || was_paired;
    if (was_paired && config.has_pairing()) {
      return Failure("group {} {}; to have it serve, use \"beaverctl promote\"", Quoted(name),
                     DescribeStage(config.site().stage()));
    }
    RETURN_IF_ERROR(runtime_.restores.Claim(name));
    return name;
  });
  if (!group.ok() || group->empty()) return ToGrpc(group.status());
  // Even if it has no fence here, as its backends may keep one that was lost with the store.
  const Status status = runtime_.store_loop().Call([&]() -> Status {
    const auto leave = [](const v1::SiteState& site) {
      return LeavePairing(site, WallClockNow().count());
    };
    if (was_paired) RETURN_IF_ERROR(runtime_.configuration.EditSite(*group, leave).status());
    return runtime_.configuration.SetFence(*group, std::nullopt);
  });
  loop_.Call([&] { runtime_.restores.Release(*group); });
  if (!status.ok() || !fenced) return ToGrpc(status);
  spdlog::warn("the fence of group {} was lifted by hand", *group);
  response->add_changes(fmt::format(
      "lift the fence of group {}; its backends may hold a mix of old and new state", *group));
  return grpc::Status::OK;
}

}  // namespace beaver::controller
