#include "tools/beaverctl/pki_command.h"

#include <nlohmann/json.hpp>

#include "common/command_line.h"
#include "common/model/names.h"
#include "tools/client/pki.h"

namespace beaver::ctl {
namespace {

struct PkiArguments {
  Path folder = "pki";
  Authority::Order order;
  Path file;
  bool if_needed = false;
};

// A sentence, and the same for programs.
using PkiResult = std::pair<std::string, nlohmann::ordered_json>;

StatusOr<Nanos> ParseLifetime(const std::string& text) {
  ASSIGN_OR_RETURN(const Nanos lifetime, ParseDuration(text));
  if (lifetime < 1s || lifetime > 24h * 3650)
    return Invalid("{} is not from 1s to 3650d", Quoted(text));
  return lifetime;
}

StatusOr<PkiResult> DescribeCredentials(const Path& file) {
  ASSIGN_OR_RETURN(const Credentials credentials, Credentials::Read(file));
  const Certificate& certificate = credentials.certificate;
  if (!certificate.owner) return Invalid("{} names no role of Beaver's", file.native());
  return PkiResult{fmt::format("{} is for {}, until {}.", file.native(),
                               certificate.owner->ToString(), certificate.Expiry()),
                   {{"role", Name(certificate.owner->role)},
                    {"name", certificate.owner->name},
                    {"expires", certificate.Expiry()}}};
}

StatusOr<PkiResult> IssueCredentials(const PkiArguments& arguments) {
  const Authority authority(arguments.folder);
  const Path file =
      arguments.file.empty() ? Path(arguments.order.owner.name + ".pem") : arguments.file;
  const bool needed = !arguments.if_needed || !authority.IsCurrent(arguments.order, file);
  if (needed) RETURN_IF_ERROR(authority.Issue(arguments.order, file));
  ASSIGN_OR_RETURN(PkiResult result, DescribeCredentials(file));
  result.first.insert(0, needed ? "Issued. " : "Kept. ");
  result.second["issued"] = needed;
  return result;
}

StatusOr<PkiResult> RotateAuthority(const Path& folder) {
  constexpr std::array kSteps = {
      "A new authority is trusted. Issue and install every file anew, then rotate again.",
      "The new authority signs. Issue and install every file anew, then rotate again.",
      "The old authority is dropped. Issue and install every file anew, to stop trusting it."};
  ASSIGN_OR_RETURN(const Authority::Step step, Authority(folder).Rotate());
  const auto index = static_cast<size_t>(step);
  return PkiResult{fmt::format("Step {} of 3. {}", index + 1, kSteps[index]),
                   {{"step", index + 1}}};
}

StatusOr<PkiResult> RunPki(const std::string& verb, const PkiArguments& arguments) {
  if (verb == "issue") return IssueCredentials(arguments);
  if (verb == "rotate") return RotateAuthority(arguments.folder);
  if (verb == "show") return DescribeCredentials(arguments.file);
  RETURN_IF_ERROR(Authority(arguments.folder).Create());
  return PkiResult{
      fmt::format("Made an authority in {}. Keep that folder private.", arguments.folder.native()),
      nlohmann::ordered_json::object()};
}

}  // namespace

std::function<int(bool json)> AddPkiCommand(CLI::App& command) {
  const auto arguments = std::make_shared<PkiArguments>();
  command.require_subcommand(1);
  const auto add = [&](const char* name, const char* summary) {
    CLI::App* verb = command.add_subcommand(name, summary);
    verb->add_option("--dir", arguments->folder, "The authority's folder")
        ->type_name("DIR")
        ->capture_default_str();
    return verb;
  };
  add("init", "Make a certificate authority");
  CLI::App& issue = *add("issue", "Write a key, its certificate and the authorities to one file");
  AddParsedOption(issue, "ROLE", arguments->order.owner.role, ParseRole,
                  "reader, admin, slb, backend, controller, etcd or site")
      ->required();
  AddParsedOption(issue, "NAME", arguments->order.owner.name, ParseName,
                  "A daemon's name, as in its own file, or a person's")
      ->required();
  issue.add_option("--out", arguments->file, "The file to write (default NAME.pem)")
      ->type_name("FILE");
  AddParsedOption(issue, "--for", arguments->order.lifetime, ParseLifetime,
                  "How long it lasts (default 365d)")
      ->type_name("DURATION");
  issue
      .add_option("--host", arguments->order.hosts, "For etcd: a name or address that clients dial")
      ->allow_extra_args(false);
  issue.add_flag("--if-needed", arguments->if_needed,
                 "Keep a file that is current, with a third of its life to go");
  add("rotate", "Take the next of three steps that replace the authority");
  command.add_subcommand("show", "Tell whose a file is, and when it expires")
      ->add_option("FILE", arguments->file, "From \"pki issue\"")
      ->required();

  return [&command, arguments](bool json) {
    const StatusOr<PkiResult> result =
        RunPki(command.get_subcommands().front()->get_name(), *arguments);
    if (!result.ok()) return ExitWith(result.status());
    return ExitWith(WriteAll(STDOUT_FILENO, (json ? result->second.dump(2) : result->first) + "\n",
                             "the output"));
  };
}

}  // namespace beaver::ctl
