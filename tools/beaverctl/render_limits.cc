#include <fmt/ranges.h>

#include "common/model/limits.h"
#include "common/model/names.h"
#include "common/text.h"
#include "tools/beaverctl/render.h"
#include "tools/beaverctl/table.h"

namespace beaver::ctl {
namespace {

std::string FormatMeasuredRate(const v1::Limit& limit, double rate) {
  if (!IsBandwidth(limit)) return fmt::format("{:.{}f}/s", rate, rate < 99.95 ? 1 : 0);
  if (rate >= 999.5e6) return fmt::format("{:.2f}Gbit/s", rate / 1e9);
  if (rate >= 999.5e3) return fmt::format("{:.2f}Mbit/s", rate / 1e6);
  return fmt::format("{:.0f}kbit/s", rate / 1e3);
}

std::string RenderLimiters(const v1::TeamStatus& team) {
  Table table({team.backends() ? "BACKEND" : "SLB", "VIEW", "MEMBERS", "SERVER", "CUT FROM"});
  for (const v1::LimiterStatus& limiter : team.limiters()) {
    const bool panics = limiter.view().empty();
    const int unnamed = static_cast<int>(limiter.cut_links()) - limiter.cut_from_size();
    table.Add({limiter.name(), panics ? "none (panic)" : Printable(limiter.view()),
               fmt::format("{} of {}", panics ? 1 : limiter.view_size(), limiter.team_size()),
               Printable(limiter.server()),
               Printable(fmt::format("{}{}", fmt::join(limiter.cut_from(), ", "),
                                     unnamed > 0 ? fmt::format(" and {} more", unnamed) : ""))});
  }
  for (const std::string& name : team.unheard()) table.Add({name, "not heard", "", "", ""});
  return table.ToString();
}

std::string RenderLimit(const v1::TeamStatus& team, const v1::Limit& limit) {
  Table table({team.backends() ? "BACKEND" : "SLB", limit.per_client() ? ">EACH CLIENT" : ">SHARE",
               ">DEMAND", ">PASSING", ">FLOWS", limit.observe() ? ">WOULD DROP" : ">DROPPED"});
  v1::LimitUse all;
  const auto add = [&](const std::string& name, const v1::LimitUse& use, bool has_share) {
    table.Add({name, has_share ? FormatMeasuredRate(limit, use.share()) : "",
               FormatMeasuredRate(limit, use.demand()), FormatMeasuredRate(limit, use.passing()),
               IsBandwidth(limit) && !limit.per_client() ? fmt::format("{:.1f}", use.flows()) : "",
               std::to_string(use.dropped())});
  };
  for (const v1::LimiterStatus& limiter : team.limiters()) {
    const auto use = std::ranges::find(limiter.limits(), limit.name(), &v1::LimitUse::name);
    if (use == limiter.limits().end()) continue;
    add(limiter.name(), *use, true);
    all.set_share(all.share() + use->share());
    all.set_demand(all.demand() + use->demand());
    all.set_passing(all.passing() + use->passing());
    all.set_flows(all.flows() + use->flows());
    all.set_dropped(all.dropped() + use->dropped());
  }
  if (team.limiters_size() > 1) add("(all)", all, !limit.per_client());
  return fmt::format("Limit {}/{}: {{{}}}\n{}", team.group(), limit.name(), FormatLimit(limit),
                     table.ToString());
}

}  // namespace

std::string RenderLimits(const v1::FleetLimits& limits) {
  std::vector<std::string> parts;
  for (const v1::TeamStatus& team : limits.teams()) {
    parts.push_back(fmt::format("Group {}, on the {}\n{}", team.group(),
                                team.backends() ? "backends" : "SLBs", RenderLimiters(team)));
    for (const v1::Limit& limit : team.limits()) parts.push_back(RenderLimit(team, limit));
  }
  return parts.empty() ? "No limit is set.\n" : Paragraphs(parts);
}

}  // namespace beaver::ctl
