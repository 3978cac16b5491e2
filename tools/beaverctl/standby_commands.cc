#include "tools/beaverctl/standby_commands.h"

#include <absl/time/time.h>

#include "common/command_line.h"
#include "common/model/names.h"
#include "common/numbers.h"
#include "tools/beaverctl/dialogue.h"
#include "tools/beaverctl/json.h"
#include "tools/beaverctl/render.h"

namespace beaver::ctl {
namespace {

CLI::Option* AddPairedGroup(CLI::App& command, std::string& name) {
  return AddParsedOption(command, "--group", name, ParseName, "The group, by its name at this site")
      ->type_name("NAME");
}

// "42", "db/42", or a time with its zone.
Status ReadCut(const std::string& text, v1::PromoteRequest& request) {
  if (const auto id = ParseUnsigned(text.substr(text.find('/') + 1))) {
    request.set_at_id(*id);
    return OkStatus();
  }
  absl::Time time;
  if (!absl::ParseTime(absl::RFC3339_full, text, &time, nullptr) || time < absl::UnixEpoch() ||
      time > absl::FromUnixSeconds(9'000'000'000))
    return Invalid("{} is neither an id nor a time with its zone, such as 2026-12-24T09:30:00Z",
                   Quoted(text));
  request.set_at_time_ns(absl::ToUnixNanos(time));
  return OkStatus();
}

Status Promote(const Context& context, v1::PromoteRequest request, bool agreed) {
  if (!agreed && !request.dry_run()) {
    request.set_dry_run(true);
    ASSIGN_OR_RETURN(const v1::PromoteReport plan, context.client.Promote(request));
    request.set_dry_run(false);
    if (!plan.unchanged()) {
      fmt::print(stderr, "{}", RenderPromotion(plan));
      if (!UserAgrees(request.switchover() ? "Clients are refused until it is done. Switch over?"
                                           : "Promote it?"))
        return NotAgreed();
    }
  }
  ASSIGN_OR_RETURN(const v1::PromoteReport report, context.client.Promote(request));
  return Show(context.json ? ToJson(report) : RenderPromotion(report));
}

Status FollowPrimary(const Context& context, const v1::FollowPrimaryRequest& request, bool agreed) {
  if (!agreed && !UserAgrees("The data at this site is replaced with the primary's, even if that "
                             "is empty. Follow it?"))
    return NotAgreed();
  ASSIGN_OR_RETURN(const v1::ApplyConfigResponse response, context.client.FollowPrimary(request));
  return Show(context.json ? ToJson(response) : RenderChanges(response));
}

Action AddPromotion(CLI::App& command, const std::shared_ptr<v1::PromoteRequest>& request) {
  AddPairedGroup(command, *request->mutable_group())->required();
  const CLI::Option* dry_run =
      command.add_flag("--dry-run")->description("Say what it would do, and change nothing");
  const CLI::Option* yes = command.add_flag("-y,--yes")->description("Do not ask");
  return [=](const Context& context) {
    request->set_dry_run(dry_run->as<bool>());
    return ExitWith(Promote(context, *request, yes->as<bool>()));
  };
}

}  // namespace

Action AddStandby(CLI::App& command) {
  command.require_subcommand(1);
  const auto shown = std::make_shared<v1::GetStandbyRequest>();
  AddPairedGroup(*command.add_subcommand(
                     "status", "Show the lag, the watermark, and the shard that holds it back"),
                 *shown->mutable_group());
  const auto followed = std::make_shared<v1::FollowPrimaryRequest>();
  CLI::App* follow = command.add_subcommand(
      "follow", "Have a deposed site, or a standby that refuses its primary, follow it");
  AddPairedGroup(*follow, *followed->mutable_group())->required();
  const CLI::Option* yes = follow->add_flag("-y,--yes")->description("Do not ask");
  return [=](const Context& context) {
    if (follow->parsed()) return ExitWith(FollowPrimary(context, *followed, yes->as<bool>()));
    const StatusOr<v1::StandbyStatus> status = context.client.GetStandby(*shown);
    return ExitWith(status.ok() ? Show(context.json ? ToJson(*status) : RenderStandby(*status))
                                : status.status());
  };
}

Action AddPromote(CLI::App& command) {
  const auto request = std::make_shared<v1::PromoteRequest>();
  const auto read_cut = [request](const std::string& text) {
    if (const Status status = ReadCut(text, *request); !status.ok())
      throw CLI::ValidationError("--at", Message(status));
  };
  CLI::Option* at = command
                        .add_option_function<std::string>(
                            "--at", read_cut, "Go back to the last cut at or before this")
                        ->type_name("TIME|ID");
  command
      .add_flag_callback(
          "--force", [request] { request->set_force(true); },
          "At a former primary: serve the data that it still has")
      ->excludes(at);
  return AddPromotion(command, request);
}

Action AddSwitchover(CLI::App& command) {
  const auto request = std::make_shared<v1::PromoteRequest>();
  request->set_switchover(true);
  const auto timeout = std::make_shared<Nanos>(30s);
  AddDurationOption(command, "--timeout", *timeout,
                    "Call it off if the primary's last cut has not come by then (default 30s)");
  return [=, promote = AddPromotion(command, request)](const Context& context) {
    if (*timeout < 100ms || *timeout > 24h)
      return ExitWithUsage("--timeout must be from 100ms to 24h");
    request->set_timeout_ns(timeout->count());
    return promote(context);
  };
}

}  // namespace beaver::ctl
