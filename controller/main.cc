#include "common/command_line.h"
#include "common/model/services_file.h"
#include "common/rpc/rpc.h"
#include "controller/server.h"

namespace beaver::controller {
namespace {

Status Serve(const Path& config, bool insecure) {
  ASSIGN_OR_RETURN(const Settings settings, Settings::Read(config));
  return RunController(settings, insecure);
}

Status Check(const Path& config, const Path& services) {
  if (services.empty()) return Settings::Read(config).status();
  ASSIGN_OR_RETURN(const std::string text, ReadFile(services));
  return ParseServices(services, text).status();
}

}  // namespace
}  // namespace beaver::controller

int main(int argc, char** argv) {
  beaver::SetUpGrpc();  // Before any thread starts, as it sets a variable of the environment.
  CLI::App app("Beaver's controller: membership, snapshot rounds and the store.",
               "beaver-controller");
  app.footer("SIGHUP reloads the services file.");
  beaver::Path config = "/etc/beaver/controller.yaml";
  app.add_option("--config", config, "The controller's settings")
      ->type_name("FILE")
      ->capture_default_str();
  bool insecure = false;
  beaver::AddInsecureFlag(app, insecure);
  CLI::App* check = beaver::AddCheckCommand(app);
  beaver::Path services;
  check->add_option("--services", services, "Check this services file instead")->type_name("FILE");
  if (const auto code = beaver::ParseCommandLine(app, argc, argv)) return *code;
  if (check->parsed()) return beaver::ExitWith(beaver::controller::Check(config, services));
  return beaver::ExitWith(beaver::controller::Serve(config, insecure));
}
