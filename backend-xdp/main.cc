#include "backend-xdp/agent/agent.h"
#include "common/command_line.h"

namespace beaver::backend {
namespace {

Status Serve(const Path& config, bool insecure, bool detach,
             const std::optional<std::string>& checked) {
  ASSIGN_OR_RETURN(auto settings, SettingsWithRecorders::Read(config));
  if (detach) return Detach(settings);
  if (checked) return CheckRecorder(settings, *checked);
  RETURN_IF_ERROR(settings.member.OpenCredentials(Role::kBackend, insecure));
  return RunAgent(settings, config);
}

}  // namespace
}  // namespace beaver::backend

int main(int argc, char** argv) {
  CLI::App app("Beaver's agent on a backend: unwraps traffic and records state.", "beaver-backend");
  beaver::Path config = "/etc/beaver/backend.yaml";
  app.add_option("--config", config, "The backend's settings")
      ->type_name("FILE")
      ->capture_default_str();
  bool insecure = false;
  beaver::AddInsecureFlag(app, insecure);
  const CLI::App* detach =
      app.add_subcommand("detach", "Remove what a stopped agent has left: programs, VIPs, routes")
          ->fallthrough();
  std::optional<std::string> checked;
  app.add_subcommand("check-recorder",
                     "Run a recorder's commands once, with no hold, and keep nothing")
      ->fallthrough()
      ->add_option("NAME", checked, "The recorder")
      ->required();
  const CLI::App* check = beaver::AddCheckCommand(app);
  app.require_subcommand(0, 1);
  if (const auto code = beaver::ParseCommandLine(app, argc, argv)) return *code;
  if (check->parsed())
    return beaver::ExitWith(beaver::backend::SettingsWithRecorders::Read(config).status());
  return beaver::ExitWith(beaver::backend::Serve(config, insecure, detach->parsed(), checked));
}
