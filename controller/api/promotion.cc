#include "controller/api/promotion.h"

#include <absl/cleanup/cleanup.h>
#include <spdlog/spdlog.h>

#include <thread>

#include "controller/fleet/site_status.h"

namespace beaver::controller {
namespace {

// For members to find a controller that has just started, or to confirm a change.
constexpr Nanos kShardsLimit = Fleet::kStartupGrace + 1s;
constexpr Nanos kDefaultHandoverTimeout = 30s;
constexpr Nanos kHealthyLimit = 5s;

uint64_t StepNow() { return WallClockNow().count(); }

// Empty if the agent of every shard is a member.
std::string FindAbsentShard(const Group& group) {
  for (const v1::Backend& backend : group.config().backends()) {
    if (HoldsShard(backend) && group.roster().absent.contains(backend.name()))
      return backend.name();
  }
  return "";
}

}  // namespace

Status NotPaired(const std::string& group) {
  return Failure("group {} has neither primary_of nor standby_of in the services file",
                 Quoted(group));
}

StatusOr<v1::PromoteReport> Promotion::Run() {
  const auto start = SteadyClock::now();
  const bool has_at = request_.at_case() != v1::PromoteRequest::AT_NOT_SET;
  if (static_cast<int>(has_at) + static_cast<int>(request_.switchover()) +
          static_cast<int>(request_.force()) >
      1)
    return Invalid("a cut, a switchover and force exclude each other");
  if (request_.timeout_ns() < 0 || Nanos(request_.timeout_ns()) > 24h)
    return Invalid("a timeout must be positive and at most 24h");
  report_.set_group(request_.group());
  // A command that was just killed has not been missed yet.
  Status claimed;
  const Status found = Await(
      [&](const Group& group) -> StatusOr<bool> {
        if (!group.config().has_pairing()) return NotPaired(request_.group());
        site_ = group.config().site();
        return (claimed = runtime_.restores.Claim(request_.group())).ok();
      },
      2s);
  if (!found.ok()) return absl::IsDeadlineExceeded(found) ? claimed : found;
  const Status status = RunClaimed();
  PauseWatermark(false);
  runtime_.loop.Call([&] { runtime_.restores.Release(request_.group()); });
  if (!status.ok() && site_.stage() == v1::SITE_STAGE_PROMOTING && !request_.dry_run()) {
    return Error(StatusCode::kAborted, "{}. Group {} stays fenced: run the same command again",
                 Message(status), Quoted(request_.group()));
  }
  RETURN_IF_ERROR(status);
  report_.set_took_ns(Nanos(SteadyClock::now() - start).count());
  return report_;
}

Status Promotion::RunClaimed() {
  const bool has_at = request_.at_case() != v1::PromoteRequest::AT_NOT_SET;
  const CommonCut fixed{site_.final_id(), site_.final_time_ns(), site_.handover()};
  if (site_.stage() == v1::SITE_STAGE_PRIMARY) {
    if (has_at && (request_.at_id() == 0 || request_.at_id() != fixed.sid))
      return Failure("group {} is the primary already, so it cannot go back to a cut",
                     Quoted(request_.group()));
    if (request_.switchover() && fixed.handover == 0)
      return Failure("group {} is the primary; run the switchover at its standby",
                     Quoted(request_.group()));
    report_.set_unchanged(true);
    if (fixed.sid != 0) Describe(fixed);
    report_.clear_loss_ns();
  } else if (request_.force()) {
    RETURN_IF_ERROR(Force());
  } else if (!AppliesLog(site_.stage())) {
    return Failure(
        "group {} {}; to have it serve its own data again, and depose the other site, use "
        "\"promote --force\"",
        Quoted(request_.group()), DescribeStage(site_.stage()));
  } else if (site_.stage() == v1::SITE_STAGE_PROMOTING && !has_at) {
    if (request_.switchover() && fixed.handover == 0)
      return Failure(
          "a promotion that may lose writes has begun, and only \"beaverctl promote\" finishes it");
    Describe(fixed);
    report_.add_notes(
        "an earlier command has chosen this cut; until the fence is lifted, --at chooses another");
  } else {
    RETURN_IF_ERROR(request_.switchover() ? HandOver() : Begin());
  }
  return request_.dry_run() ? OkStatus() : Finish();
}

// A former primary has its own data until a watermark replaces it.
Status Promotion::Force() {
  if (AppliesLog(site_.stage())) {
    PauseWatermark(true);
    const Status cut = FindCut(UINT64_MAX, INT64_MAX).status();
    if (!cut.ok() && !absl::IsNotFound(cut)) return cut;
    const bool applied = runtime_.loop.Call([&] {
      const auto group = runtime_.driver.fleet().FindGroup("", request_.group());
      return group.ok() && (*group)->standby().watermark() != SnapshotId();
    });
    if (cut.ok() || applied || site_.epoch() <= 1 || site_.stage() == v1::SITE_STAGE_PROMOTING)
      return Failure(
          "--force is for a site that still has its data from when it was the primary, which group "
          "{} has not",
          Quoted(request_.group()));
  }
  report_.add_notes(
      "it serves the data that it had as the primary; what the other site has done since is lost");
  return request_.dry_run() ? OkStatus() : Save(ForcePrimary(site_, StepNow()));
}

Status Promotion::Begin() {
  const bool has_at = request_.at_case() != v1::PromoteRequest::AT_NOT_SET;
  if (!request_.dry_run()) PauseWatermark(true);
  // A slip in the id or the zone would give the very state that was to be undone.
  if (request_.at_time_ns() > WallClockNow().count())
    return Invalid("{} is in the future", FormatCutTime(Nanos(request_.at_time_ns())));
  if (request_.has_at_id()) {
    ASSIGN_OR_RETURN(const CommonCut latest, FindCut(UINT64_MAX, INT64_MAX));
    if (request_.at_id() > latest.sid)
      return Invalid("the id {} is beyond the watermark, {}", request_.at_id(), latest.sid);
  }
  const uint64_t highest = request_.has_at_id() ? request_.at_id() : UINT64_MAX;
  ASSIGN_OR_RETURN(CommonCut cut,
                   FindCut(highest, request_.has_at_time_ns() ? request_.at_time_ns() : INT64_MAX));
  // An earlier cut of the same switchover holds every write too, as the primary was fenced by then.
  if (cut.handover != site_.handover()) cut.handover = 0;
  Describe(cut);
  const v1::StandbyStatus sites =
      runtime_.loop.Call([&] { return runtime_.driver.DescribeSites(); });
  for (const v1::SiteStatus& site : sites.groups()) {
    for (const v1::SiteStatus::Shard& shard : site.shards()) {
      if (site.group() == request_.group() && shard.cut_before_restart() != 0 &&
          shard.cut_before_restart() < cut.sid)
        report_.add_notes(DescribeRestart(shard));
    }
  }
  // A real promotion tries all the same, as a cut of its own may mend the problem.
  if (request_.dry_run()) {
    return has_at ? OkStatus() : AwaitShards([](const v1::ShardReport& shard) {
      return shard.apply_problem().empty() ? std::nullopt : std::optional(shard.apply_problem());
    });
  }
  return Save(BeginPromotion(site_, cut.sid, cut.time_ns, cut.handover != 0, StepNow()));
}

Status Promotion::HandOver() {
  RETURN_IF_ERROR(FindCut(UINT64_MAX, INT64_MAX).status());
  // The primary must not be fenced for a standby that could not take over.
  RETURN_IF_ERROR(AwaitShards([](const v1::ShardReport& shard) -> std::optional<std::string> {
    if (!shard.problem().empty()) return shard.problem();
    if (shard.copying()) return "it is taking a full copy";
    return shard.connected() ? std::nullopt : std::optional("its partner is not connected");
  }));
  report_.set_lossless(true);
  if (request_.dry_run()) return OkStatus();
  if (site_.handover() == 0) RETURN_IF_ERROR(Save(AskForHandover(site_, StepNow())));
  const StatusOr<CommonCut> last = AwaitLastCut();
  if (last.ok()) return Begin();
  if (!Save(WithdrawHandover(site_, StepNow())).ok()) return last.status();
  return Error(
      StatusCode::kAborted,
      "{}. The switchover is called off, and the primary serves again once it hears of that",
      Message(last.status()));
}

StatusOr<Promotion::CommonCut> Promotion::AwaitLastCut() {
  const Nanos timeout =
      request_.timeout_ns() == 0 ? kDefaultHandoverTimeout : Nanos(request_.timeout_ns());
  for (const auto end = SteadyClock::now() + timeout; SteadyClock::now() < end;
       std::this_thread::sleep_for(5ms)) {
    ASSIGN_OR_RETURN(const CommonCut cut, FindCut(UINT64_MAX, INT64_MAX));
    if (cut.handover == site_.handover()) return cut;
  }
  return Failure("the primary's last cut did not arrive within {}", FormatDuration(timeout));
}

Status Promotion::Finish() {
  if (site_.stage() == v1::SITE_STAGE_PROMOTING) {
    RETURN_IF_ERROR(AwaitShards([&](const v1::ShardReport& shard) -> std::optional<std::string> {
      if (shard.site().step() != site_.step()) return "it has not heard of the promotion";
      return shard.promoted_id() == site_.final_id() ? std::nullopt
                                                     : std::optional(shard.apply_problem());
    }));
    RETURN_IF_ERROR(Save(EndPromotion(site_, StepNow())));
  }
  RETURN_IF_ERROR(AwaitShards([&](const v1::ShardReport& shard) -> std::optional<std::string> {
    return shard.site().stage() == v1::SITE_STAGE_PRIMARY
               ? std::nullopt
               : std::optional("it has not lifted its fence: " + shard.problem());
  }));
  report_.set_promoted(true);
  // The promotion is done. This only spares the caller's first request a refusal.
  std::string late;
  const Status ready = Await(
      [&](const Group& group) {
        late = group.FindLateMember();
        if (!late.empty()) late += " has not confirmed that the fence is lifted";
        for (const v1::Backend& backend : group.config().backends()) {
          const std::string health = group.pools().HealthOf(backend.name());
          if (HoldsShard(backend) && !health.empty())
            late = fmt::format("{} is not healthy: {}", backend.name(), health);
        }
        if (group.roster().slbs.empty()) late = "no SLB is connected";
        return late.empty();
      },
      kHealthyLimit);
  if (!ready.ok()) report_.add_notes(late.empty() ? Message(ready) : late);
  return OkStatus();
}

void Promotion::Describe(const CommonCut& cut) {
  report_.set_watermark(cut.sid);
  report_.set_time(FormatCutTime(Nanos(cut.time_ns)));
  report_.set_lossless(cut.handover != 0);
  if (cut.handover == 0)
    report_.set_loss_ns(std::max<int64_t>(WallClockNow().count() - cut.time_ns, 0));
}

// Each answer is the highest that one shard has, so the lowest bounds the next question.
StatusOr<Promotion::CommonCut> Promotion::FindCut(uint64_t highest, int64_t latest_ns) {
  const bool bounded = highest != UINT64_MAX || latest_ns != INT64_MAX;
  v1::CutQuestion question;
  question.set_highest(highest);
  question.set_latest_ns(latest_ns);
  while (true) {
    ASSIGN_OR_RETURN(const auto answers, AskShards(question));
    const auto& [name, lowest] = *std::ranges::min_element(
        answers, {}, [](const auto& entry) { return entry.second.sid(); });
    if (lowest.sid() == 0) {
      return Error(
          StatusCode::kNotFound, "{}; see \"beaverctl standby status\"",
          bounded ? fmt::format("{} keeps no cut that is as early as that", name)
                  : fmt::format(
                        "no cut covers every shard: {} lacks its first copy, has lost its stored "
                        "log, or has only cuts of other shards than the services file lists",
                        name));
    }
    question.set_highest(lowest.sid());
    if (std::ranges::any_of(
            answers, [&](const auto& entry) { return entry.second.sid() != question.highest(); }))
      continue;
    CommonCut cut{lowest.sid(), lowest.time_ns(), lowest.handover()};
    for (const auto& [shard, answer] : answers) {
      cut.time_ns = std::min(cut.time_ns, answer.time_ns());
      if (answer.handover() != cut.handover) cut.handover = 0;
    }
    return cut;
  }
}

StatusOr<std::map<std::string, v1::CutAnswer>> Promotion::AskShards(
    const v1::CutQuestion& question) {
  std::map<std::string, std::pair<SessionId, uint64_t>> asked;
  std::map<std::string, v1::CutAnswer> answers;
  std::string awaited;
  const Status status = Await(
      [&](const Group& group) {
        awaited = FindAbsentShard(group);
        if (!awaited.empty()) return false;
        const auto& shards = group.standby().progress();
        for (const Member& backend : group.roster().backends) {
          if (!shards.contains(backend.name)) continue;
          auto& [session, id] = asked[backend.name];
          if (std::exchange(session, backend.session) != backend.session)
            runtime_.sites.Forget(std::exchange(id, runtime_.sites.Ask(session, question)));
          const auto& answer = runtime_.sites.AnswerTo(id);
          if (answer) answers[backend.name] = *answer;
          if (!answer) awaited = backend.name;
        }
        return awaited.empty();
      },
      kShardsLimit);
  runtime_.loop.Call([&] {
    for (const auto& [name, sent] : asked) runtime_.sites.Forget(sent.second);
  });
  if (absl::IsDeadlineExceeded(status))
    return Failure("the agent on {} does not answer, and a promotion needs every shard", awaited);
  RETURN_IF_ERROR(status);
  if (answers.empty())
    return Failure("the role of group {} has changed meanwhile", Quoted(request_.group()));
  return answers;
}

// A shard that waits for "" is at work, which may take any time. Any other wait is limited.
Status Promotion::AwaitShards(const ShardCondition& waits_for) {
  auto last_without_problem = SteadyClock::now();
  return Await(
      [&](const Group& group) -> StatusOr<bool> {
        bool done = true;
        for (const v1::Backend& backend : group.config().backends()) {
          if (!HoldsShard(backend)) continue;
          const v1::ShardReport* report = runtime_.driver.fleet().ShardReportOf(backend.name());
          const std::optional<std::string> wait =
              report == nullptr ? "its agent is not connected" : waits_for(*report);
          done = done && !wait;
          if (!wait || wait->empty()) continue;
          if (SteadyClock::now() - last_without_problem < kShardsLimit) return false;
          return Failure("{} is not ready: {}", backend.name(), *wait);
        }
        last_without_problem = SteadyClock::now();
        return done;
      },
      Nanos::max());
}

void Promotion::PauseWatermark(bool paused) {
  runtime_.loop.Call([&] {
    runtime_.driver.Change([&](Fleet& fleet) {
      if (const StatusOr<Group*> group = fleet.FindGroup("", request_.group()); group.ok())
        (*group)->standby().SetPaused(paused);
    });
  });
}

Status Promotion::Save(const v1::SiteState& next) {
  RETURN_IF_ERROR(runtime_.loop.Call([&] { return runtime_.driver.serving(); }));
  const auto replace = [&](const v1::SiteState& saved) -> StatusOr<v1::SiteState> {
    if (!IsLater(saved, site_)) return next;
    return Failure("the role of group {} has changed meanwhile: it {}", Quoted(request_.group()),
                   DescribeStage(saved.stage()));
  };
  ASSIGN_OR_RETURN(site_, runtime_.store_loop().Call([&] {
    return runtime_.configuration.EditSite(request_.group(), replace);
  }));
  return OkStatus();
}

// It looks often at first, as clients wait for it.
Status Promotion::Await(const Condition& condition, Nanos limit) {
  const auto start = SteadyClock::now();
  while (true) {
    if (caller_gone_()) return Error(StatusCode::kCancelled, "the command was interrupted");
    ASSIGN_OR_RETURN(const bool done, runtime_.loop.Call([&]() -> StatusOr<bool> {
      RETURN_IF_ERROR(runtime_.driver.serving());
      ASSIGN_OR_RETURN(const Group* group,
                       runtime_.driver.Settled().FindGroup("", request_.group()));
      return condition(*group);
    }));
    if (done) return OkStatus();
    const Nanos waited = SteadyClock::now() - start;
    if (waited > limit) return Error(StatusCode::kDeadlineExceeded, "too late");
    std::this_thread::sleep_for(std::clamp<Nanos>(waited / 8, 200us, 10ms));
  }
}

}  // namespace beaver::controller
