// The commands of a recorder for an unmodified Redis, version 7 or later.

#include <csignal>

#include "backend-xdp/recipes/redis/restore.h"
#include "backend-xdp/recipes/redis/save.h"
#include "common/command_line.h"
#include "common/numbers.h"

namespace beaver::recipes {
namespace {

std::string Variable(const char* name, const std::string& fallback = "") {
  const char* value = std::getenv(name);
  return value != nullptr ? value : fallback;
}

Status RunStep(const std::string& step, const Options& options) {
  const Path work = Variable("BEAVER_WORK_DIR");
  if (work.empty()) return Failure("BEAVER_WORK_DIR is not set; this is for beaver-backend to run");
  const Path lasting = std::filesystem::absolute(Variable("BEAVER_SPOOL_DIR", work)) / "folder";
  if (step == "prepare") return Prepare(options);
  if (step == "cut") return Cut(options, work / "save", Variable("BEAVER_EARLY_CUT") == "1");
  if (step == "collect") return Collect(options, work / "save");
  if (step == "check_restore") return CheckRestore(options, lasting);
  if (step == "restore") return Restore(options, lasting);
  if (step == "confirm_restore")
    return ConfirmRestore(options, 1s * ParseUnsigned(Variable("BEAVER_TIMEOUT")).value_or(120));
  return OkStatus();  // A save leaves nothing to clean up.
}

void AddRestoreOptions(CLI::App& app, Options& options) {
  CLI::Option* unit = app.add_option("--unit", options.unit, "For a restore: Redis's systemd unit");
  app.add_option("--stop", options.stop, "In place of that, a shell command that stops Redis")
      ->excludes(unit);
  app.add_option("--start", options.start, "And one that starts it in the background")
      ->excludes(unit);
  app.add_option_function<std::vector<std::string>>(
         "--new-address",
         [&options](const std::vector<std::string>& changes) {
           for (const std::string& change : changes) {
             const size_t equals = change.find('=');
             if (equals == std::string::npos || equals == 0 || equals + 1 == change.size())
               throw CLI::ValidationError("--new-address", "write OLD=NEW");
             options.new_addresses.emplace_back(change.substr(0, equals),
                                                change.substr(equals + 1));
           }
         },
         "For a cluster that has moved; each side is IP or IP:PORT@BUS")
      ->type_name("OLD=NEW")
      ->allow_extra_args(false);
}

int Main(int argc, char** argv) {
  CLI::App app("The commands of a Beaver recorder for Redis.", "beaver-redis");
  Options options;
  std::string step;
  app.add_option("STEP", step)
      ->required()
      ->check(CLI::IsMember(
          {"prepare", "cut", "collect", "cleanup", "check_restore", "restore", "confirm_restore"}));
  app.add_option("--host", options.host, "Redis's address")->capture_default_str();
  app.add_option("--port", options.port, "Its port")->capture_default_str();
  app.add_option("--socket", options.socket, "Its Unix socket, in place of those");
  app.add_option("--user", options.user, "The user to log in as")->capture_default_str();
  app.add_option("--password-file", options.password_file, "A file with that user's password");
  CLI::Option* tls = app.add_flag("--tls", options.tls, "Connect with TLS");
  app.add_option("--cacert", options.ca_certificate, "The authority of Redis's certificate")
      ->needs(tls);
  app.add_option("--cert", options.certificate, "A client certificate")->needs(tls);
  app.add_option("--key", options.key, "Its key, if that is not in the same file")->needs(tls);
  app.add_option("--file", options.file,
                 "The RDB file, if CONFIG GET does not give its path on this host");
  AddDurationOption(
      app, "--patience", options.patience,
      "How long cut waits for an answer, beyond the time that a fork needs (default 100ms)");
  AddRestoreOptions(app, options);
  if (const auto code = ParseCommandLine(app, argc, argv)) return *code;
  std::signal(SIGPIPE, SIG_IGN);
  return ExitWith(RunStep(step, options));
}

}  // namespace
}  // namespace beaver::recipes

int main(int argc, char** argv) { return beaver::recipes::Main(argc, argv); }
