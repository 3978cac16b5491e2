#include "common/command_line.h"
#include "controller/server.h"

namespace beaver::controller {
namespace {

Status Serve(const Path& config, bool insecure) {
  ASSIGN_OR_RETURN(const Settings settings, Settings::Read(config));
  return RunController(settings, insecure);
}

}  // namespace
}  // namespace beaver::controller

int main(int argc, char** argv) {
  CLI::App app("Beaver's controller: membership, snapshot rounds and the store.",
               "beaver-controller");
  app.footer("SIGHUP reloads the services file.");
  beaver::Path config = "/etc/beaver/controller.yaml";
  app.add_option("--config", config, "The controller's settings")
      ->type_name("FILE")
      ->capture_default_str();
  bool insecure = false;
  beaver::AddInsecureFlag(app, insecure);
  if (const auto code = beaver::ParseCommandLine(app, argc, argv)) return *code;
  return beaver::ExitWith(beaver::controller::Serve(config, insecure));
}
