#include "controller/fleet/site_status.h"

#include <absl/time/time.h>

#include "common/model/site.h"

namespace beaver::controller {
namespace {

constexpr Nanos kStalledAfter = 2s;
// The shards note a cut at different moments, and the first that all have may be a later one.
constexpr Nanos kOldestCutMargin = 500ms;

v1::SiteStatus::Shard DescribeShard(const v1::Backend& backend, const v1::ShardReport* report) {
  v1::SiteStatus::Shard shard;
  shard.set_backend(backend.name());
  shard.set_partner(backend.partner().name());
  if (report == nullptr) {
    shard.set_problem("its agent is not connected");
  } else if (!report->has_log()) {
    shard.set_problem("its own file has no recorder of kind log, or its agent is too old for one");
  } else {
    shard.set_connected(report->connected());
    shard.set_copying(report->copying());
    shard.set_problem(report->problem());
    shard.set_lag_ns(report->lag_ns());
    shard.set_stored_bytes(report->stored_bytes());
    shard.set_cut_before_restart(report->cut_before_restart());
  }
  return shard;
}

void DescribePrimary(const Group& group, ControllerTime now, v1::SiteStatus& status) {
  const ShippingRounds& shipping = group.shipping();
  const auto accepted = shipping.last_accepted_time();
  status.set_watermark(shipping.last_accepted().value());
  if (accepted) status.set_watermark_age_ns((now - *accepted).count());
  if (accepted && now - *accepted < kStalledAfter) return;
  const auto obstacle = group.FindObstacle(false);
  const Status possible = group.CheckRoundsPossible();
  status.set_problem(!possible.ok() ? Message(possible)
                     : obstacle     ? obstacle->rejection.detail
                                    : shipping.last_rejection());
}

// The sites' clocks may differ, so a state is at least as old as the time since it last changed.
void DescribeStandby(const Group& group, ControllerTime now, Nanos wall, v1::SiteStatus& status) {
  status.set_watermark(group.standby().watermark().value());
  std::optional<std::tuple<SnapshotId, SnapshotId, bool>> furthest_behind;
  for (v1::SiteStatus::Shard& shard : *status.mutable_shards()) {
    const auto known = group.standby().progress().find(shard.backend());
    if (known == group.standby().progress().end()) continue;
    const StandbyShards::Progress& progress = known->second;
    shard.set_durable(progress.durable.value());
    shard.set_applied(progress.applied.value());
    const Nanos age = std::max(now - progress.since,
                               progress.applied_time == 0ns ? 0ns : wall - progress.applied_time);
    status.set_watermark_age_ns(std::max(status.watermark_age_ns(), age.count()));
    status.set_lag_ns(std::max(status.lag_ns(), shard.lag_ns()));
    const bool applying =
        now - progress.since < kStalledAfter || progress.applied >= group.standby().watermark();
    const std::tuple place(applying ? progress.durable : SnapshotId(), progress.durable,
                           shard.problem().empty());
    if (furthest_behind && *furthest_behind <= place) continue;
    furthest_behind = place;
    status.set_held_back_by(shard.backend());
  }
}

v1::SiteStatus DescribeSite(const Fleet& fleet, const Group& group, ControllerTime now,
                            Nanos wall) {
  const v1::Group& config = group.config();
  v1::SiteStatus status;
  status.set_group(config.name());
  status.set_peer_group(config.pairing().peer_group());
  status.set_stage(config.site().stage());
  status.set_term(config.site().term());
  int64_t oldest = 0;
  for (const v1::Backend& backend : config.backends()) {
    if (!HoldsShard(backend)) continue;
    const v1::ShardReport* report = fleet.ShardReportOf(backend.name());
    *status.add_shards() = DescribeShard(backend, report);
    if (report != nullptr) oldest = std::max(oldest, report->oldest_cut_ns());
  }
  if (!config.has_pairing()) return status;
  if (ShipsLog(status.stage())) DescribePrimary(group, now, status);
  if (AppliesLog(status.stage())) DescribeStandby(group, now, wall, status);
  if (AppliesLog(status.stage()) && status.watermark() != 0 && oldest != 0)
    status.set_oldest_cut(FormatCutTime(std::min(Nanos(oldest) + kOldestCutMargin, wall)));
  return status;
}

void ExamineSite(const v1::SiteStatus& site, Findings& findings) {
  const auto add = [&](v1::Severity severity, const std::string& problem,
                       const std::string& remedy) {
    AddFinding(findings, severity, "standby", fmt::format("group {} {}", site.group(), problem),
               remedy);
  };
  const std::string fenced = fmt::format("{}, and refuses clients", DescribeStage(site.stage()));
  if (site.peer_group().empty())
    return add(v1::SEVERITY_PROBLEM, "is no longer paired, but still refuses clients",
               "pair it again, or run \"beaverctl unfence\"");
  if (site.stage() == v1::SITE_STAGE_DEPOSED)
    return add(v1::SEVERITY_PROBLEM, fenced,
               "save what you need of its data, and then run \"beaverctl standby follow\"");
  if (site.stage() == v1::SITE_STAGE_HANDING_OVER)
    add(v1::SEVERITY_PROBLEM, fenced,
        "run \"beaverctl switchover\" again at the standby or, if that site is gone, \"beaverctl "
        "promote --force\" here");
  if (site.stage() == v1::SITE_STAGE_PROMOTING)
    add(v1::SEVERITY_PROBLEM, fenced,
        "if no such command is running, run \"beaverctl promote\" again");
  if (!site.problem().empty())
    add(v1::SEVERITY_PROBLEM, "makes no cuts for its standby: " + site.problem(),
        "mend that as for a rejected snapshot");
  if (site.stage() == v1::SITE_STAGE_STANDBY && site.watermark() == 0) {
    add(v1::SEVERITY_PROBLEM, "cannot be promoted yet, as no cut covers every shard",
        "wait for the first copy; \"beaverctl standby status\" shows it");
  } else if (site.stage() == v1::SITE_STAGE_STANDBY &&
             Nanos(site.watermark_age_ns()) > kStalledAfter) {
    add(v1::SEVERITY_PROBLEM,
        fmt::format("is {} behind its primary; {} holds it back",
                    FormatDuration(Nanos(site.watermark_age_ns())), site.held_back_by()),
        "see \"beaverctl standby status\" at both sites, and check their clocks");
  }
  for (const v1::SiteStatus::Shard& shard : site.shards()) {
    if (const std::string restart = DescribeRestart(shard); !restart.empty())
      AddFinding(findings, v1::SEVERITY_ADVICE, "standby", restart,
                 "if it did, decide which state you want before the retention has passed")
          .set_host(shard.backend());
    if (shard.problem().empty()) continue;
    AddFinding(findings, v1::SEVERITY_PROBLEM, "standby", shard.problem(),
               "mend that; \"beaverctl standby status\" at the other site may say more")
        .set_host(shard.backend());
  }
}

}  // namespace

v1::StandbyStatus DescribeSites(const Fleet& fleet, const v1::Services& services,
                                ControllerTime now, Nanos wall) {
  v1::StandbyStatus status;
  for (const v1::Group& config : services.groups()) {
    if (config.site().stage() == v1::SITE_STAGE_UNSPECIFIED) continue;
    const StatusOr<const Group*> group = fleet.FindGroup("", config.name());
    if (group.ok()) *status.add_groups() = DescribeSite(fleet, **group, now, wall);
  }
  return status;
}

void ExamineSites(const v1::StandbyStatus& status, Findings& findings) {
  for (const v1::SiteStatus& site : status.groups()) ExamineSite(site, findings);
}

std::string FormatCutTime(Nanos since_1970) {
  return absl::FormatTime("%Y-%m-%dT%H:%M:%E6SZ", absl::FromUnixNanos(since_1970.count()),
                          absl::UTCTimeZone());
}

}  // namespace beaver::controller
