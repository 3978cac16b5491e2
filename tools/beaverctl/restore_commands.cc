#include "tools/beaverctl/restore_commands.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_split.h>

#include <iostream>

#include "common/address.h"
#include "common/model/names.h"
#include "common/text.h"
#include "tools/beaverctl/dialogue.h"
#include "tools/beaverctl/import.h"
#include "tools/beaverctl/json.h"
#include "tools/beaverctl/render.h"
#include "tools/beaverctl/table.h"

namespace beaver::ctl {
namespace {

Status AddMapping(const std::string& text, v1::RestoreRequest& request) {
  const std::vector<std::string> names = absl::StrSplit(text, '=');
  if (names.size() != 2) return Invalid("{} is not OLD=NEW", Quoted(text));
  for (const std::string& name : names) RETURN_IF_ERROR(ParseName(name).status());
  if (request.mutable_map()->insert({names[0], names[1]}).second) return OkStatus();
  return Invalid("{} is mapped twice", Quoted(names[0]));
}

std::string RenderPlan(const v1::RestoreReport& report, const v1::RestoreRequest& request) {
  Table table({"BACKEND", "RECORDER", "FROM", ">SIZE"});
  for (const v1::RestoreReport::Item& item : report.items()) {
    table.Add({item.backend(), item.recorder(),
               item.source() == item.backend() ? "" : item.source(),
               item.size() == 0 ? "" : FormatSize(item.size())});
  }
  std::string notes =
      request.no_snapshot() ? "Note: no snapshot of the present state is taken.\n" : "";
  for (const std::string& note : report.notes())
    notes += fmt::format("Note: {}.\n", Printable(note));
  return Paragraphs(
      {fmt::format("{}{}, taken at {}, replaces this state in group {}:\n", report.snapshot(),
                   report.name().empty() ? "" : " (" + report.name() + ")",
                   Printable(report.time()), report.group()),
       table.ToString(), notes});
}

// `shown` is the plan that the user has seen, and then the latest report.
Status RunRestore(const Context& context, const v1::RestoreRequest& request,
                  std::optional<v1::RestoreReport>& shown) {
  return context.client.Restore(request, [&](const v1::RestoreEvent& event) {
    if (event.has_step() && !context.json) fmt::print(stderr, "{}.\n", Printable(event.step()));
    if (!event.has_report()) return;
    const v1::RestoreReport& report = event.report();
    if (!context.json && !shown) Show(RenderPlan(report, request)).IgnoreError();
    for (const std::string& note : report.notes()) {
      if (!context.json && shown && std::ranges::count(shown->notes(), note) == 0)
        Show(fmt::format("Note: {}.\n", Printable(note))).IgnoreError();
    }
    shown = report;
  });
}

Status AskFirst(const Context& context, v1::RestoreRequest& request,
                std::optional<v1::RestoreReport>& shown) {
  v1::RestoreRequest trial = request;
  trial.set_dry_run(true);
  trial.set_keep_copies(true);
  RETURN_IF_ERROR(RunRestore(context, trial, shown));
  if (!shown) return Failure("the controller sent no plan");
  if (context.json) fmt::print(stderr, "{}", RenderPlan(*shown, request));
  request.set_id(shown->snapshot());  // The name could pass to another meanwhile.
  if (UserAgrees("Clients are refused until it is done. Restore it?")) return OkStatus();
  trial.set_keep_copies(false);
  context.client.Restore(trial, [](const auto&) {}).IgnoreError();
  return NotAgreed();
}

Status Restore(const Context& context, v1::RestoreRequest request, bool agreed) {
  std::optional<v1::RestoreReport> shown;
  if (!agreed && !request.dry_run()) RETURN_IF_ERROR(AskFirst(context, request, shown));
  RETURN_IF_ERROR(RunRestore(context, request, shown));
  if (!shown || shown->restored() == request.dry_run())
    return Failure("the controller did not say how the restore ended");
  if (context.json) return Show(ToJson(*shown));
  if (request.dry_run()) return Show("\nDry run: the checks passed, and nothing was changed.\n");
  return Show(fmt::format(
      "Restored {}. Group {} was fenced for {}.{}\n", shown->snapshot(), shown->group(),
      FormatDuration(Nanos(shown->fenced_ns())),
      shown->previous().empty() ? "" : " Its state from before is in " + shown->previous() + "."));
}

}  // namespace

Action AddImport(CLI::App& command) {
  struct Arguments {
    Path from;
    std::string name;
    std::string group;
  };
  const auto arguments = std::make_shared<Arguments>();
  command
      .add_option("DIR", arguments->from,
                  "An export's folder, or - for a tar stream on standard input")
      ->required();
  AddParsedOption(command, "--name", arguments->name, ParseSnapshotName,
                  "Keep it under this name, and not its own")
      ->type_name("NAME");
  AddParsedOption(command, "--group", arguments->group, ParseName,
                  "Give it to this group, and not its own")
      ->type_name("NAME");
  return [=](const Context& context) {
    v1::ImportPart::End end;
    end.set_name(arguments->name);
    end.set_group(arguments->group);
    const StatusOr<v1::Snapshot> stored = Import(context.client, arguments->from, end);
    if (!stored.ok()) return ExitWith(stored.status());
    for (const std::string& warning : stored->warnings()) {
      if (!context.json) fmt::print(stderr, "Warning: {}\n", Printable(warning));
    }
    return ExitWith(Show(context.json
                             ? ToJson(*stored)
                             : fmt::format("Imported it as {}, named {}, and verified it.\n",
                                           stored->id(), stored->name())));
  };
}

Action AddRestore(CLI::App& command) {
  struct Arguments {
    v1::RestoreRequest request;
    Nanos health_timeout = 2min;
    bool dry_run = false;
    bool yes = false;
    bool no_snapshot = false;
    bool allow_partial = false;
  };
  const auto arguments = std::make_shared<Arguments>();
  v1::RestoreRequest& request = arguments->request;
  command.add_option("ID", *request.mutable_id(), "A snapshot's id, such as web/42, or its name")
      ->required();
  command
      .add_option_function<std::vector<std::string>>(
          "--map",
          [&request](const std::vector<std::string>& mappings) {
            for (const std::string& mapping : mappings) {
              if (const Status status = AddMapping(mapping, request); !status.ok())
                throw CLI::ValidationError("--map", Message(status));
            }
          },
          "Give a backend's state to another; may be repeated")
      ->type_name("OLD=NEW")
      ->delimiter(',')
      ->allow_extra_args(false);
  AddParsedOption(command, "--group", *request.mutable_group(), ParseName,
                  "Restore this group, and not the snapshot's own")
      ->type_name("NAME");
  command.add_flag("--dry-run", arguments->dry_run, "Check everything, and change nothing");
  command.add_flag("-y,--yes", arguments->yes, "Do not ask");
  command.add_flag("--no-snapshot", arguments->no_snapshot, "Do not save the present state first");
  command.add_flag("--allow-partial", arguments->allow_partial,
                   "Go on if the snapshot lacks some of the group's state");
  AddDurationOption(command, "--health-timeout", arguments->health_timeout,
                    "How long restored backends have to become healthy (default 2m)");
  return [=](const Context& context) {
    if (arguments->health_timeout < 1s || arguments->health_timeout > 24h)
      return ExitWithUsage("--health-timeout must be from 1s to 24h");
    v1::RestoreRequest whole = arguments->request;
    whole.set_dry_run(arguments->dry_run);
    whole.set_no_snapshot(arguments->no_snapshot);
    whole.set_allow_partial(arguments->allow_partial);
    whole.set_health_timeout_ns(arguments->health_timeout.count());
    return ExitWith(Restore(context, whole, arguments->yes));
  };
}

Action AddUnfence(CLI::App& command) {
  const auto request = std::make_shared<v1::UnfenceRequest>();
  const auto vip = std::make_shared<std::optional<IpAddress>>();
  command.footer("With no option, it takes the only group that is fenced.");
  CLI::Option* by_name = AddParsedOption(command, "--group", *request->mutable_group(), ParseName,
                                         "The group with this name")
                             ->type_name("NAME");
  AddParsedOption(command, "--vip", *vip, IpAddress::Parse, "The group with this VIP")
      ->type_name("ADDR")
      ->excludes(by_name);
  return [=](const Context& context) {
    if (*vip) request->set_vip((*vip)->ToString());
    const StatusOr<v1::ApplyConfigResponse> response = context.client.Unfence(*request);
    if (!response.ok()) return ExitWith(response.status());
    return ExitWith(Show(context.json ? ToJson(*response) : RenderChanges(*response)));
  };
}

}  // namespace beaver::ctl
