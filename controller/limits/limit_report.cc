#include "controller/limits/limit_report.h"

#include "common/model/limits.h"
#include "common/text.h"

namespace beaver::controller {
namespace {

void AddLimiter(ratelimit::Server::Report report, v1::TeamStatus& team) {
  v1::LimiterStatus& status = *team.add_limiters() = std::move(report.status);
  google::protobuf::RepeatedPtrField<v1::LimitUse> uses;
  for (const v1::Limit& limit : team.limits()) {
    const auto id = std::ranges::find(report.limits, ratelimit::IdOf(limit));
    const int place = id - report.limits.begin();
    if (id == report.limits.end() || place >= status.limits_size()) continue;
    (*uses.Add() = status.limits(place)).set_name(limit.name());
  }
  *status.mutable_limits() = std::move(uses);
}

void ExamineLimiter(const v1::TeamStatus& team, const v1::LimiterStatus& limiter,
                    Findings& findings) {
  if (limiter.view().empty()) {
    AddFinding(findings, v1::SEVERITY_PROBLEM, "limit_panic",
               fmt::format("it has no view for the limits of group {}, so it shares with no other",
                           team.group()),
               "let UDP pass between its limit_port and those of the controllers and its peers")
        .set_host(limiter.name());
  }
  if (limiter.cut_links() == 0) return;
  const int unnamed = static_cast<int>(limiter.cut_links()) - limiter.cut_from_size();
  AddFinding(findings, v1::SEVERITY_PROBLEM, "limit_link",
             fmt::format("its link to {}{} is cut, so the gossip for group {} needs a relay",
                         fmt::join(limiter.cut_from(), ", "),
                         unnamed > 0 ? fmt::format(" and {} more", unnamed) : "", team.group()),
             "let UDP pass both ways between their limit_ports")
      .set_host(limiter.name());
}

void ExamineTeam(const v1::TeamStatus& team, Findings& findings) {
  std::map<std::string, std::vector<std::string>> views;
  for (const v1::LimiterStatus& limiter : team.limiters()) {
    ExamineLimiter(team, limiter, findings);
    if (!limiter.view().empty()) views[limiter.view()].push_back(limiter.name());
  }
  if (views.size() > 1) {
    std::vector<std::string> sides;
    for (const auto& [view, names] : views) sides.push_back("{" + ListSome(names) + "}");
    AddFinding(findings, v1::SEVERITY_PROBLEM, "limit_view",
               fmt::format("the limits of group {} are split over the views {}", team.group(),
                           ListSome(sides)),
               "let TCP, and UDP to limit_port, pass between the controllers");
  }
  if (team.unheard().empty()) return;
  AddFinding(findings, v1::SEVERITY_PROBLEM, "limit_view",
             fmt::format(
                 "this controller hears nothing from {}, whose part of the limits of group {} "
                 "the others cannot use",
                 ListSome(std::vector(team.unheard().begin(), team.unheard().end())), team.group()),
             fmt::format("start what is down, and let UDP pass to the controller's limit_port; for "
                         "one that is gone for good, {}",
                         team.backends() ? "take it out of the services file"
                                         : "run \"beaverctl limits forget NAME\""));
}

}  // namespace

v1::FleetLimits ListTeams(const v1::Services& services) {
  v1::FleetLimits all;
  for (const v1::Group& group : services.groups()) {
    for (const bool backends : {false, true}) {
      const std::vector<v1::Limit> limits = LimitsFor(group.limits(), backends);
      if (limits.empty()) continue;
      v1::TeamStatus& team = *all.add_teams();
      team.set_group(group.name());
      team.set_backends(backends);
      team.mutable_limits()->Add(limits.begin(), limits.end());
      if (backends) {
        for (const v1::Backend& backend : group.backends()) team.add_unheard(backend.name());
      } else {
        for (const v1::SlbLimiter& slb : services.slb_limiters()) team.add_unheard(slb.name());
      }
    }
  }
  return all;
}

void AddReports(MembershipServer& server, v1::FleetLimits& limits) {
  for (v1::TeamStatus& team : *limits.mutable_teams()) {
    const MembershipServer::Reports reports =
        server.ReportsOf(ratelimit::TeamName(team.group(), team.backends()));
    for (const auto& [name, report] : reports) AddLimiter(report, team);
    auto& unheard = *team.mutable_unheard();
    unheard.erase(std::remove_if(unheard.begin(), unheard.end(),
                                 [&](const std::string& name) { return reports.contains(name); }),
                  unheard.end());
  }
}

void ExamineLimits(const v1::FleetLimits& limits, Findings& findings) {
  for (const v1::TeamStatus& team : limits.teams()) ExamineTeam(team, findings);
}

}  // namespace beaver::controller
