#include <absl/strings/str_split.h>

#include "common/address.h"
#include "common/command_line.h"
#include "proto/names.h"
#include "proto/rpc.h"
#include "tools/beaverctl/commands.h"

namespace beaver::ctl {
namespace {

using Action = std::function<int(const Context&)>;

// Each Add function declares a command's arguments and returns what to do if it is chosen.
Action AddStatus(CLI::App& command) {
  const CLI::Option* counters =
      command.add_flag("--counters")->description("List every counter by name");
  return [=](const Context& context) { return ShowStatus(context, !counters->empty()); };
}

Action AddConfig(CLI::App& /*command*/) { return ShowConfig; }

Action AddApply(CLI::App& command) {
  const CLI::Option* file = command.add_option("-f,--file")
                                ->description("A services.yaml, or - for standard input")
                                ->required()
                                ->type_name("FILE");
  const CLI::Option* dry_run =
      command.add_flag("--dry-run")->description("Check it and list the changes only");
  return [=](const Context& context) {
    return ApplyConfig(context, file->as<std::string>(), !dry_run->empty());
  };
}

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

Action AddSnapshot(CLI::App& command) {
  struct Arguments {
    std::optional<IpAddress> vip;
    std::string group;
    int tries = 10;
    Nanos timeout = 5s;
    std::string switch_mode;
    bool allow_partial = false;
    std::string name;
    std::optional<v1::RecorderChoice> recorders;
    Nanos collect_timeout = 10min;
  };
  const auto arguments = std::make_shared<Arguments>();
  CLI::App* target = command.add_option_group("Target")->require_option(1);
  AddParsedOption(*target, "--vip", arguments->vip, IpAddress::Parse, "The group with this VIP")
      ->type_name("ADDR");
  AddParsedOption(*target, "--group", arguments->group, ParseName, "The group with this name")
      ->type_name("NAME");
  command.add_option("--tries", arguments->tries, "Rounds to try before giving up")
      ->check(CLI::Range(1, 1'000'000))
      ->capture_default_str();
  AddParsedOption(command, "--timeout", arguments->timeout, ParseTimeout,
                  "The limit for all tries together, less the wait for state (default 5s)")
      ->type_name("DURATION");
  AddParsedOption(command, "--collect-timeout", arguments->collect_timeout, ParseTimeout,
                  "The limit for saving and sending the state (default 10m)")
      ->type_name("DURATION");
  AddParsedOption(command, "--name", arguments->name, ParseSnapshotName,
                  "Keep it under this name until it is deleted")
      ->type_name("NAME");
  AddParsedOption(command, "--recorders", arguments->recorders, ParseRecorders,
                  "Only these, or \"none\" (default all)")
      ->type_name("NAME,...");
  command.add_option("--switch", arguments->switch_mode, "How the SLBs switch")
      ->check(CLI::IsMember({"immediate"}));
  command.add_flag("--allow-partial", arguments->allow_partial, "Leave out backends that are down");
  return [=](const Context& context) {
    v1::TakeSnapshotRequest request;
    request.set_group(arguments->group);
    if (arguments->vip) request.set_vip(arguments->vip->ToString());
    request.set_timeout_ns(arguments->timeout.count());
    if (!arguments->switch_mode.empty()) request.set_switch_mode(v1::SWITCH_MODE_IMMEDIATE);
    request.set_allow_partial(arguments->allow_partial);
    request.set_name(arguments->name);
    request.set_collect_timeout_ns(arguments->collect_timeout.count());
    if (arguments->recorders) *request.mutable_recorders() = *arguments->recorders;
    return TakeSnapshot(context, request, arguments->tries);
  };
}

Action AddList(CLI::App& command) {
  struct Arguments {
    std::string group;
    bool all = false;
    uint32_t limit = 50;
  };
  const auto arguments = std::make_shared<Arguments>();
  AddParsedOption(command, "--group", arguments->group, ParseName, "Only this group")
      ->type_name("NAME");
  command.add_flag("--all", arguments->all, "Rejected rounds too");
  command.add_option("--limit", arguments->limit, "The newest this many; 0 for all")
      ->capture_default_str();
  return [=](const Context& context) {
    v1::ListSnapshotsRequest request;
    request.set_group(arguments->group);
    request.set_include_rejected(arguments->all);
    request.set_limit(arguments->limit);
    return ListSnapshots(context, request);
  };
}

const CLI::Option* AddSnapshotId(CLI::App& command, const std::string& label = "ID") {
  return command.add_option(label)
      ->description("A snapshot's id, such as web/42, or its name")
      ->required();
}

Action AddShow(CLI::App& command) {
  const CLI::Option* id = AddSnapshotId(command);
  const CLI::Option* full =
      command.add_flag("--full")->description("Every client and every counter");
  return [=](const Context& context) {
    return ShowSnapshot(context, id->as<std::string>(), !full->empty());
  };
}

Action AddExport(CLI::App& command) {
  const CLI::Option* id = AddSnapshotId(command);
  const CLI::Option* folder =
      command.add_option("DIR")->description("A new or empty folder")->required();
  return [=](const Context& context) {
    return ExportSnapshot(context, id->as<std::string>(), folder->as<std::string>());
  };
}

Action AddDelete(CLI::App& command) {
  const CLI::Option* id = AddSnapshotId(command);
  return [=](const Context& context) { return DeleteSnapshot(context, id->as<std::string>()); };
}

Action AddDiff(CLI::App& command) {
  const CLI::Option* from = AddSnapshotId(command, "A");
  const CLI::Option* to = AddSnapshotId(command, "B");
  return [=](const Context& context) {
    return DiffSnapshots(context, from->as<std::string>(), to->as<std::string>());
  };
}

struct Command {
  const char* name;
  const char* summary;
  Action (*add)(CLI::App&);
};

constexpr auto kCommands = std::to_array<Command>({
    {"status", "Show the groups, SLBs and backends", AddStatus},
    {"config", "Print the running configuration", AddConfig},
    {"apply", "Replace the configuration", AddApply},
    {"snapshot", "Take a consistent snapshot of a group", AddSnapshot},
    {"list", "List the stored snapshots, newest first", AddList},
    {"show", "Show a stored snapshot", AddShow},
    {"export", "Write a snapshot's state to files", AddExport},
    {"diff", "Compare the counters of two snapshots", AddDiff},
    {"delete", "Delete a snapshot", AddDelete},
});

StatusOr<std::string> CheckedTarget(const std::string& controller, bool insecure) {
  if (controller.starts_with("unix:")) return controller;
  if (controller.starts_with('/')) return "unix:" + controller;
  if (!HostPort::Parse(controller).ok()) {
    return Invalid("the controller's address, {}, is neither unix:PATH nor HOST:PORT",
                   Quoted(controller));
  }
  RETURN_IF_ERROR(CheckPlaintextAllowed(insecure, controller));
  return controller;
}

int Main(int argc, char** argv) {
  CLI::App app("Operate Beaver through its controller.", "beaverctl");
  app.require_subcommand(1)->fallthrough();
  std::string controller = fmt::format("unix:{}", kDefaultControllerSocket);
  app.add_option("--controller", controller, "unix:PATH or HOST:PORT")
      ->envname("BEAVER_CONTROLLER")
      ->capture_default_str();
  std::string output = "table";
  app.add_option("-o,--output", output, "The output's form")
      ->check(CLI::IsMember({"table", "json"}));
  bool insecure = false;
  AddInsecureFlag(app, insecure);
  app.footer("Exit codes: 0 done, 1 failed, 2 wrong usage, 3 rejected on every try.");

  std::map<const CLI::App*, Action> actions;
  for (const Command& command : kCommands) {
    CLI::App* subcommand = app.add_subcommand(command.name, command.summary);
    actions[subcommand] = command.add(*subcommand);
  }
  if (const auto code = ParseCommandLine(app, argc, argv)) return *code;
  const StatusOr<std::string> target = CheckedTarget(controller, insecure);
  if (!target.ok()) return ExitWith(target.status());
  return actions.at(app.get_subcommands().front())({AdminClient(*target), output == "json"});
}

}  // namespace
}  // namespace beaver::ctl

int main(int argc, char** argv) { return beaver::ctl::Main(argc, argv); }
