// The part of AdminService that is about a standby site.

#include "controller/api/admin_service.h"
#include "controller/api/promotion.h"
#include "controller/api/respond.h"

namespace beaver::controller {
namespace {

StatusOr<v1::StandbyStatus> DescribeStandby(Runtime& runtime, const std::string& group) {
  RETURN_IF_ERROR(runtime.driver.serving());
  runtime.driver.Settled();
  v1::StandbyStatus status = runtime.driver.DescribeSites();
  if (group.empty()) return status;
  RETURN_IF_ERROR(runtime.driver.fleet().FindGroup("", group).status());
  const auto found = std::ranges::find(status.groups(), group, &v1::SiteStatus::group);
  if (found == status.groups().end()) return NotPaired(group);
  v1::StandbyStatus one;
  *one.add_groups() = *found;
  return one;
}

StatusOr<v1::ApplyConfigResponse> FollowAsItIs(Runtime& runtime, const std::string& group) {
  RETURN_IF_ERROR(runtime.loop.Call([&] { return DescribeStandby(runtime, group).status(); }));
  const auto consent = [&](const v1::SiteState& site) -> StatusOr<v1::SiteState> {
    if (site.stage() == v1::SITE_STAGE_STANDBY || site.stage() == v1::SITE_STAGE_DEPOSED)
      return ConsentToFollow(site, WallClockNow().count());
    return Failure("group {} {}; only a standby or a deposed site can follow", Quoted(group),
                   DescribeStage(site.stage()));
  };
  RETURN_IF_ERROR(runtime.store_loop()
                      .Call([&] { return runtime.configuration.EditSite(group, consent); })
                      .status());
  v1::ApplyConfigResponse response;
  response.set_applied(true);
  response.add_changes(
      fmt::format("make group {} follow its primary, whose data replaces its own", group));
  return response;
}

}  // namespace

grpc::Status AdminService::GetStandby(grpc::ServerContext* /*context*/,
                                      const v1::GetStandbyRequest* request,
                                      v1::StandbyStatus* response) {
  return Respond(loop_.Call([&] { return DescribeStandby(runtime_, request->group()); }), response);
}

grpc::Status AdminService::Promote(grpc::ServerContext* context, const v1::PromoteRequest* request,
                                   v1::PromoteReport* response) {
  return Respond(Promotion(runtime_, *request, [context] { return context->IsCancelled(); }).Run(),
                 response);
}

grpc::Status AdminService::FollowPrimary(grpc::ServerContext* /*context*/,
                                         const v1::FollowPrimaryRequest* request,
                                         v1::ApplyConfigResponse* response) {
  if (request->group().empty()) return ToGrpc(Invalid("name a group"));
  return Respond(FollowAsItIs(runtime_, request->group()), response);
}

}  // namespace beaver::controller
