// PostgreSQL in a lab: an independent server on each backend.

#include <pwd.h>

#include "common/yaml_file.h"
#include "tools/lab/apps.h"

namespace beaver::lab {
namespace {

constexpr int kFirstPostgresPort = 5432;
constexpr const char* kPostgresPrograms = "/usr/lib/postgresql/15/bin/";

Command AsPostgres(const std::string& program, const Command& arguments) {
  Command command = {
      "setpriv", "--reuid=postgres",         "--regid=postgres", "--init-groups", "env", "-C",
      "/",       kPostgresPrograms + program};
  command.insert(command.end(), arguments.begin(), arguments.end());
  return command;
}

class Postgres : public App {
 public:
  Status Check(const Spec& /*spec*/) const override {
    return FindProgram(std::string(kPostgresPrograms) + "postgres")
               ? OkStatus()
               : Failure("postgresql-15 is not installed");
  }

  std::string Services(const Spec& spec) const override {
    return ShardServices(spec, kFirstPostgresPort, true);
  }

  std::string Recorders(const Spec& spec, const Host& backend) const override {
    return fmt::format(
        "  - kind: command\n    name: postgres\n    recipe: [beaver-postgres, --host, {}, --port, "
        "\"{}\", --data-dir, {}, {}]\n    restore: true\n",
        YamlString(Home(spec, backend).native()), PortOf(backend),
        YamlString((Home(spec, backend) / "data").native()), ControlOptions(spec, backend));
  }

  std::optional<Program> Server(const Spec& spec, const Host& backend) const override {
    const Path home = Home(spec, backend);
    return Program{.name = "postgres",
                   .command = AsPostgres("postgres", {"-D", home / "data", "-k", home, "-h", "*",
                                                      "-p", std::to_string(PortOf(backend))}),
                   .tcp_port = PortOf(backend),
                   .stop_signal = SIGINT};  // After SIGTERM it would wait for its clients.
  }

  Status Reset(const Spec& spec, const Host& backend) const override {
    const Path home = Home(spec, backend);
    const passwd* user = getpwnam("postgres");
    if (user == nullptr) return Failure("there is no user postgres");
    std::error_code ignored;
    std::filesystem::remove_all(home, ignored);
    RETURN_IF_ERROR(MakeFolder(home, 0755));
    if (chown(home.c_str(), user->pw_uid, user->pw_gid) != 0)
      return ErrnoError("cannot hand over {}", home.native());
    RETURN_IF_ERROR(RunChecked(AsPostgres("initdb", {"--no-sync", "--no-locale", "--encoding=UTF8",
                                                     "--wal-segsize=1", home / "data"})));
    return WriteFile(home / "data/pg_hba.conf",
                     "local all,replication all peer\nhost all all all trust\n");
  }

  Status CheckJoined(const Spec& spec) const override {
    for (const Host& backend : spec.Hosts(Host::Kind::kBackend)) {
      RETURN_IF_ERROR(RunChecked(AsPostgres(
          "pg_isready", {"-h", Home(spec, backend), "-p", std::to_string(PortOf(backend))})));
    }
    return OkStatus();
  }

 private:
  static uint16_t PortOf(const Host& backend) { return kFirstPostgresPort + backend.index; }
  static Path Home(const Spec& spec, const Host& backend) {
    return spec.Folder(backend) / "postgres";
  }
};

}  // namespace

const App& PostgresApp() {
  static const Postgres kApp;
  return kApp;
}

}  // namespace beaver::lab
