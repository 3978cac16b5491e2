// The part of AdminService that is about the rate limits.

#include "common/rpc/rpc.h"
#include "controller/api/admin_service.h"
#include "controller/api/respond.h"
#include "controller/limits/limit_report.h"
#include "controller/limits/slb_roll.h"

namespace beaver::controller {

// One that does not lead goes by its own copy of the configuration.
StatusOr<v1::FleetLimits> AdminService::DescribeLimits(const std::string& group) {
  const auto list = [&](const v1::Services& services) -> StatusOr<v1::FleetLimits> {
    if (!group.empty() && std::ranges::count(services.groups(), group, &v1::Group::name) == 0) {
      return Error(StatusCode::kNotFound, "no group is named {}; \"beaverctl status\" lists them",
                   Quoted(group));
    }
    return ListTeams(services);
  };
  v1::FleetLimits limits;
  if (Leads()) {
    ASSIGN_OR_RETURN(limits, loop_.Call([&] { return list(runtime_.driver.services()); }));
  } else {
    ASSIGN_OR_RETURN(const auto config, limits_.config.LoadConfig());
    if (!config) return Failover("this controller has no configuration yet");
    ASSIGN_OR_RETURN(limits, list(config->running));
  }
  auto& teams = *limits.mutable_teams();
  const auto other = [&](const v1::TeamStatus& team) {
    return !group.empty() && team.group() != group;
  };
  teams.erase(std::remove_if(teams.begin(), teams.end(), other), teams.end());
  AddReports(limits_.server, limits);
  return limits;
}

grpc::Status AdminService::GetLimits(grpc::ServerContext* /*context*/,
                                     const v1::GetLimitsRequest* request,
                                     v1::FleetLimits* response) {
  return Respond(DescribeLimits(request->group()), response);
}

grpc::Status AdminService::ForgetLimiter(grpc::ServerContext* /*context*/,
                                         const v1::ForgetLimiterRequest* request,
                                         v1::ApplyConfigResponse* response) {
  response->set_applied(true);
  response->add_changes("remove limiter " + request->name());
  return ToGrpc(ForgetSlb(runtime_, limits_.server, request->name()));
}

}  // namespace beaver::controller
