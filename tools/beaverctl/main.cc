#include <absl/strings/str_split.h>
#include <fmt/ranges.h>

#include "common/address.h"
#include "common/command_line.h"
#include "common/model/names.h"
#include "common/numbers.h"
#include "common/rpc/rpc.h"
#include "tools/beaverctl/commands.h"
#include "tools/beaverctl/drain_wait.h"
#include "tools/beaverctl/pki_command.h"
#include "tools/beaverctl/restore_commands.h"
#include "tools/beaverctl/round_arguments.h"
#include "tools/beaverctl/standby_commands.h"

namespace beaver::ctl {
namespace {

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
  const CLI::Option* yes = command.add_flag("-y,--yes")
                               ->description("On a terminal, do not ask before it empties a group");
  return [=](const Context& context) {
    return ApplyConfig(context, file->as<std::string>(), !dry_run->empty(), !yes->empty());
  };
}

Action AddBackend(CLI::App& command) {
  command.require_subcommand(1);
  const auto name = std::make_shared<std::string>();
  CLI::App* drain =
      command.add_subcommand("drain", "Give it no new flows; it keeps those that it has");
  for (CLI::App* verb : {drain, command.add_subcommand("enable", "Undo a drain")}) {
    AddParsedOption(*verb, "NAME", *name, ParseName, "The backend")->required();
  }
  CLI::Option* wait =
      drain->add_flag("--wait")->description("Return when it has no connection left");
  const auto timeout = std::make_shared<std::optional<Nanos>>();
  AddParsedOption(*drain, "--timeout", *timeout, ParseDuration,
                  "Fail if it has any after this long")
      ->type_name("DURATION")
      ->needs(wait);
  return [=](const Context& context) {
    const int code = SetDrained(context, *name, drain->parsed());
    return code != kExitDone || wait->empty() ? code
                                              : ExitWith(AwaitDrained(context, *name, *timeout));
  };
}

Action AddTrace(CLI::App& command) {
  struct Arguments {
    std::string protocol;
    Endpoint source;
    Endpoint vip;
  };
  const auto arguments = std::make_shared<Arguments>();
  command.add_option("PROTO", arguments->protocol, "The protocol")
      ->transform(CLI::IsMember({"tcp", "udp"}, CLI::ignore_case))
      ->required();
  AddParsedOption(command, "SRC", arguments->source, Endpoint::Parse, "The client")
      ->type_name("ADDR:PORT")
      ->required();
  AddParsedOption(command, "VIP", arguments->vip, Endpoint::Parse, "The service")
      ->type_name("ADDR:PORT")
      ->required();
  return [=](const Context& context) {
    v1::TraceRequest request;
    request.set_protocol(arguments->protocol == "tcp" ? v1::PROTOCOL_TCP : v1::PROTOCOL_UDP);
    request.set_source(arguments->source.ToString());
    request.set_destination(arguments->vip.ToString());
    return TraceFlow(context, request);
  };
}

Action AddLimits(CLI::App& command) {
  const auto request = std::make_shared<v1::GetLimitsRequest>();
  CLI::Option* group =
      AddParsedOption(command, "--group", *request->mutable_group(), ParseName, "Only this group")
          ->type_name("NAME");
  const auto forgotten = std::make_shared<v1::ForgetLimiterRequest>();
  CLI::App* forget =
      command.add_subcommand("forget", "Give the others the slice of an SLB that is gone for good")
          ->excludes(group);
  AddParsedOption(*forget, "NAME", *forgotten->mutable_name(), ParseName, "The SLB")->required();
  return [=](const Context& context) {
    return forget->parsed() ? ForgetLimiter(context, *forgotten) : ShowLimits(context, *request);
  };
}

Action AddDoctor(CLI::App& command) {
  command.footer("It exits with 1 if it finds a problem, and with 0 if it has only advice.");
  return RunDoctor;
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
      ->description("A snapshot's id, such as web/42, its name, or web/latest")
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
  const CLI::Option* folder = command.add_option("DIR")
                                  ->description("A new or empty folder, or - for a tar stream")
                                  ->required();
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
    {"backend", "Drain a backend, or enable it again", AddBackend},
    {"trace", "Tell which backend a flow gets, and why", AddTrace},
    {"limits", "Show each rate limit's views, shares, demand and drops", AddLimits},
    {"doctor", "Look for faults in the set-up, and say how to mend them", AddDoctor},
    {"snapshot", "Take a consistent snapshot of a group", AddSnapshot},
    {"watch", "Take snapshots continuously, and show the verdicts", AddWatch},
    {"calibrate", "Measure the loop through a VIP, and propose a tau_min", AddCalibrate},
    {"list", "List the stored snapshots, newest first", AddList},
    {"show", "Show a stored snapshot", AddShow},
    {"export", "Write a snapshot's state to files", AddExport},
    {"import", "Store a snapshot that was exported", AddImport},
    {"restore", "Replace a group's state with a snapshot's", AddRestore},
    {"unfence", "Lift the fence of a restore that did not finish", AddUnfence},
    {"standby", "Show how far a standby site is behind, or have it follow", AddStandby},
    {"promote", "Make this standby site the primary", AddPromote},
    {"switchover", "Do that with no loss, and reverse the roles", AddSwitchover},
    {"report", "Draw a snapshot, or a watch, as one HTML file", AddReport},
    {"diff", "Compare the counters of two snapshots", AddDiff},
    {"delete", "Delete a snapshot", AddDelete},
});

StatusOr<AdminClient> Connect(const std::string& controllers, const Path& tls, bool insecure) {
  std::vector<std::string> targets = absl::StrSplit(controllers, ',');
  std::shared_ptr<CredentialsFile> credentials;
  for (std::string& target : targets) {
    absl::StripAsciiWhitespace(&target);
    if (target.starts_with('/')) target.insert(0, "unix:");
    if (target.starts_with("unix:")) continue;
    if (!HostPort::Parse(target).ok()) {
      return Invalid("the controller's address, {}, is neither unix:PATH nor HOST:PORT",
                     Quoted(target));
    }
    if (tls.empty() && !insecure) {
      return Failure(
          "gRPC over TCP ({}) needs TLS: pass --tls with a file from \"beaverctl pki issue\", or "
          "--insecure if that network is trusted",
          target);
    }
    if (tls.empty() || credentials) continue;
    ASSIGN_OR_RETURN(credentials, CredentialsFile::Open(tls));
    const Status dated = credentials->Current()->certificate.CheckInDate();
    if (!dated.ok()) return Failure("{}: {}", tls.native(), Message(dated));
  }
  return AdminClient(fmt::format("{}", fmt::join(targets, ",")), credentials);
}

int Main(int argc, char** argv) {
  CLI::App app("Operate Beaver through its controller.", "beaverctl");
  app.require_subcommand(1)->fallthrough();
  std::string controller = fmt::format("unix:{}", kDefaultControllerSocket);
  app.add_option("--controller", controller, "unix:PATH or HOST:PORT, or several with commas")
      ->envname("BEAVER_CONTROLLER")
      ->capture_default_str();
  std::string output = "table";
  app.add_option("-o,--output", output, "The output's form")
      ->check(CLI::IsMember({"table", "json"}));
  Path tls;
  app.add_option("--tls", tls, "Your key and certificate, for HOST:PORT")
      ->type_name("FILE")
      ->envname("BEAVER_TLS");
  bool insecure = false;
  AddInsecureFlag(app, insecure);
  app.footer("Exit codes: 0 done, 1 failed, 2 wrong usage, 3 rejected on every try.");

  std::map<const CLI::App*, Action> actions;
  for (const Command& command : kCommands) {
    CLI::App* subcommand = app.add_subcommand(command.name, command.summary);
    actions[subcommand] = command.add(*subcommand);
  }
  CLI::App* pki = app.add_subcommand("pki", "Make and rotate the certificates");
  const auto run_pki = AddPkiCommand(*pki);
  if (const auto code = ParseCommandLine(app, argc, argv)) return *code;
  if (pki->parsed()) return run_pki(output == "json");
  StatusOr<AdminClient> client = Connect(controller, tls, insecure);
  if (!client.ok()) return ExitWith(client.status());
  return actions.at(app.get_subcommands().front())({*std::move(client), output == "json"});
}

}  // namespace
}  // namespace beaver::ctl

int main(int argc, char** argv) { return beaver::ctl::Main(argc, argv); }
