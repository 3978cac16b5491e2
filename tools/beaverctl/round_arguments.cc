#include "tools/beaverctl/round_arguments.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>

#include "common/model/names.h"
#include "common/numbers.h"

namespace beaver::ctl {
namespace {

StatusOr<Nanos> ParseTimeout(const std::string& text) {
  ASSIGN_OR_RETURN(const Nanos timeout, ParseDuration(text));
  if (timeout < 1ms || timeout > 24h) return Invalid("{} is not from 1ms to 24h", Quoted(text));
  return timeout;
}

StatusOr<v1::RecorderChoice> ParseRecorders(const std::string& text) {
  v1::RecorderChoice choice;
  if (text == "none") return choice;
  for (const absl::string_view name : absl::StrSplit(text, ',')) {
    ASSIGN_OR_RETURN(*choice.add_names(), ParseName(std::string(absl::StripAsciiWhitespace(name))));
  }
  return choice;
}

// What snapshot and watch have in common.
struct RoundArguments {
  void AddTo(CLI::App& command, const std::string& default_recorders) {
    CLI::App* target = command.add_option_group("Target")->require_option(1);
    AddParsedOption(*target, "--vip", vip, IpAddress::Parse, "The group with this VIP")
        ->type_name("ADDR");
    AddParsedOption(*target, "--group", group, ParseName, "The group with this name")
        ->type_name("NAME");
    command.add_option("--switch", switch_mode, "How the SLBs switch")
        ->check(CLI::IsMember({"scheduled", "immediate"}))
        ->capture_default_str();
    AddParsedOption(command, "--recorders", recorders, ParseRecorders,
                    "Only these, or \"none\" (default " + default_recorders + ")")
        ->type_name("NAME,...");
    command.add_flag("--allow-partial", allow_partial, "Leave out backends that are down");
  }

  template <typename Request>
  Request ToRequest() const {
    Request request;
    request.set_group(group);
    if (vip) request.set_vip(vip->ToString());
    request.set_switch_mode(switch_mode == "immediate" ? v1::SWITCH_MODE_IMMEDIATE
                                                       : v1::SWITCH_MODE_SCHEDULED);
    if (recorders) *request.mutable_recorders() = *recorders;
    request.set_allow_partial(allow_partial);
    return request;
  }

  std::optional<IpAddress> vip;
  std::string group;
  std::string switch_mode = "scheduled";
  std::optional<v1::RecorderChoice> recorders;
  bool allow_partial = false;
};

StatusOr<double> ParseRate(const std::string& text) {
  double rate = 0;
  if (text == "max" || (absl::SimpleAtod(text, &rate) && rate >= 0.001 && rate <= 1e6)) return rate;
  return Invalid("{} is neither \"max\" nor a number from 0.001 to 1000000", Quoted(text));
}

StatusOr<uint64_t> ParseCount(const std::string& text) {
  if (const auto count = ParseUnsigned(text); count && *count != 0) return *count;
  return Invalid("{} is not a whole number above zero", Quoted(text));
}

StatusOr<Nanos> ParsePositiveDuration(const std::string& text) {
  ASSIGN_OR_RETURN(const Nanos duration, ParseDuration(text));
  if (duration == 0ns) return Invalid("it must be above zero");
  return duration;
}

struct WatchArguments : RoundArguments {
  void AddTo(CLI::App& command) {
    RoundArguments::AddTo(command, "all but command recorders");
    CLI::App* pace = command.add_option_group("Pace")->require_option(1);
    AddParsedOption(*pace, "--rate", rate, ParseRate, "Snapshots a second")->type_name("HZ|max");
    pace->add_flag("--follow", follow, "Issue none, but report on another client's watch");
    CLI::Option* counted =
        AddParsedOption(command, "--count", count, ParseCount, "Stop after this many")
            ->type_name("N");
    AddParsedOption(command, "--for", duration, ParsePositiveDuration, "Stop after this long")
        ->type_name("DURATION")
        ->excludes(counted);
    command.add_option("--in-flight", in_flight, "The most ids that may await their verdict")
        ->check(CLI::Range(1, 1 << 20))
        ->capture_default_str();
  }

  v1::WatchRequest ToRequest() const {
    auto request = RoundArguments::ToRequest<v1::WatchRequest>();
    request.set_rate_hz(rate);
    request.set_follow(follow);
    request.set_count(count);
    request.set_duration_ns(duration.count());
    request.set_in_flight(in_flight);
    return request;
  }

  double rate = 0;
  bool follow = false;
  uint64_t count = 0;
  Nanos duration{};
  uint32_t in_flight = 65536;
};

}  // namespace

Action AddSnapshot(CLI::App& command) {
  struct Arguments : RoundArguments {
    int tries = 0;
    bool replace = false;
    Nanos timeout = 5s;
    Nanos collect_timeout = 10min;
    std::string name;
  };
  const auto arguments = std::make_shared<Arguments>();
  arguments->AddTo(command, "all");
  command
      .add_option("--tries", arguments->tries,
                  "The most rounds to try (default: as many as --timeout allows)")
      ->check(CLI::Range(1, 1'000'000));
  AddParsedOption(command, "--timeout", arguments->timeout, ParseTimeout,
                  "The limit for all tries together, less the wait for state (default 5s)")
      ->type_name("DURATION");
  AddParsedOption(command, "--collect-timeout", arguments->collect_timeout, ParseTimeout,
                  "The limit for saving and sending the state (default 10m)")
      ->type_name("DURATION");
  CLI::Option* name = AddParsedOption(command, "--name", arguments->name, ParseSnapshotName,
                                      "Keep it under this name until it is deleted")
                          ->type_name("NAME");
  command
      .add_flag("--replace", arguments->replace,
                "Once it is stored, delete the one that had the name")
      ->needs(name);
  return [=](const Context& context) {
    auto request = arguments->ToRequest<v1::TakeSnapshotRequest>();
    request.set_timeout_ns(arguments->timeout.count());
    request.set_collect_timeout_ns(arguments->collect_timeout.count());
    request.set_name(arguments->name);
    request.set_replace(arguments->replace);
    return TakeSnapshot(context, request, arguments->tries);
  };
}

Action AddWatch(CLI::App& command) {
  const auto arguments = std::make_shared<WatchArguments>();
  arguments->AddTo(command);
  const CLI::Option* with_state = command.add_flag("--state")->description(
      "Print each accepted snapshot, and last the totals, as lines of JSON");
  return [=](const Context& context) {
    v1::WatchRequest request = arguments->ToRequest();
    request.set_with_state(!with_state->empty());
    return WatchSnapshots(context, request);
  };
}

Action AddReport(CLI::App& command) {
  const CLI::Option* id =
      command.add_option("ID")->description("A stored snapshot's id, such as web/42, or its name");
  const auto file = std::make_shared<Path>("report.html");
  command.add_option("--out", *file, "The file to write")->type_name("FILE")->capture_default_str();
  const auto arguments = std::make_shared<WatchArguments>();
  CLI::App* watch =
      command.add_subcommand("watch", "In place of an ID: run a watch, and draw that");
  arguments->AddTo(*watch);
  return [=](const Context& context) {
    if (watch->parsed() != id->empty())
      return ExitWithUsage("report takes either an ID or \"watch\"");
    return watch->parsed() ? ReportWatch(context, arguments->ToRequest(), *file)
                           : ReportSnapshot(context, id->as<std::string>(), *file);
  };
}

Action AddCalibrate(CLI::App& command) {
  const auto options = std::make_shared<CalibrationOptions>();
  command.footer("Run it on the outside host that is nearest to the group, and not on a backend.");
  AddParsedOption(command, "--vip", options->vip, IpAddress::Parse, "The VIP to send through")
      ->type_name("ADDR")
      ->required();
  AddParsedOption(command, "--for", options->duration, ParseTimeout,
                  "How long to measure (default 2s)")
      ->type_name("DURATION");
  command.add_option("--margin", options->margin_percent, "Percent to take off the shortest loop")
      ->check(CLI::Range(0, 99))
      ->capture_default_str();
  return [=](const Context& context) { return CalibrateTauMin(context, *options); };
}

}  // namespace beaver::ctl
