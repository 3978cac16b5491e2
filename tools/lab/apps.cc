#include "tools/lab/apps.h"

#include <absl/strings/str_replace.h>

#include <map>

#include "common/yaml_file.h"

namespace beaver::lab {
namespace {

constexpr uint16_t kHttpPort = 80;

class Nginx : public App {
 public:
  std::string Services(const Spec& spec) const override {
    return SharedServices(spec) +
           fmt::format("    health:\n      - {{kind: http, port: {}}}\n", kHttpPort);
  }

  std::optional<Program> Server(const Spec& spec, const Host& backend) const override {
    return Program{"nginx",
                   {"nginx", "-e", "stderr", "-p", spec.Folder(backend), "-c", "nginx.conf"},
                   kHttpPort};
  }

  Status Reset(const Spec& spec, const Host& backend) const override {
    return WriteFile(spec.Folder(backend) / "nginx.conf", fmt::format(R"(daemon off;
master_process off;
pid nginx.own-pid;
events {{ worker_connections 4096; }}
http {{
  access_log off;
  keepalive_requests 1000000;
  client_body_temp_path nginx-temp;
  proxy_temp_path nginx-temp;
  fastcgi_temp_path nginx-temp;
  uwsgi_temp_path nginx-temp;
  scgi_temp_path nginx-temp;
  server {{
    listen {0} backlog=4096;
    listen [::]:{0} backlog=4096;
    return 200 "{1}\n";
  }}
}}
)",
                                                                      kHttpPort, backend.Name()));
  }
};

// For a program that the user starts on each backend.
class OwnShards : public App {
 public:
  std::string Services(const Spec& spec) const override {
    return ShardServices(spec, kFirstShardPort, false);
  }
};

const std::map<std::string, const App*>& AllApps() {
  static const OwnShards kShards;
  static const App kNone;
  static const Nginx kNginx;
  static const std::map<std::string, const App*> kApps = {{"nginx", &kNginx},
                                                          {"none", &kNone},
                                                          {"shards", &kShards},
                                                          {"postgres", &PostgresApp()},
                                                          {"redis", &RedisApp()},
                                                          {"redis-cluster", &RedisClusterApp()},
                                                          {"redis-shards", &RedisShardsApp()}};
  return kApps;
}

std::string ShellWord(const std::string& text) {
  return "'" + absl::StrReplaceAll(text, {{"'", "'\\''"}}) + "'";
}

}  // namespace

const App& App::Of(const Spec& spec) {
  const auto found = AllApps().find(spec.app);
  return *(found != AllApps().end() ? found->second : AllApps().at("none"));
}

std::vector<std::string> App::Names() {
  std::vector<std::string> names;
  for (const auto& [name, app] : AllApps()) names.push_back(name);
  return names;
}

std::string App::Services(const Spec& spec) const { return SharedServices(spec); }

std::string App::LogSource(const Spec& spec, const Host& /*backend*/) const {
  return spec.app_recorder.empty() ? "" : "app: " + YamlString(spec.app_recorder);
}

std::string SharedServices(const Spec& spec) {
  std::string text;
  for (const std::string& vip : {std::string(spec.Vip()), YamlString(spec.Vip6())}) {
    for (const int port : {80, 6379})
      text += fmt::format("      - {{vip: {}, protocol: tcp, port: {}}}\n", vip, port);
  }
  return text;
}

std::string ShardServices(const Spec& spec, int first_port, bool checked) {
  std::string text;
  for (const std::string& vip : {std::string(spec.Vip()), YamlString(spec.Vip6())}) {
    for (const Host& backend : spec.Hosts(Host::Kind::kBackend)) {
      text += fmt::format("      - {{vip: {}, protocol: tcp, port: {}, backends: [{}]{}}}\n", vip,
                          first_port + backend.index, backend.Name(),
                          checked ? ", health: [{kind: tcp}]" : "");
    }
  }
  return text;
}

std::string ControlOptions(const Spec& spec, const Host& backend) {
  const auto command = [&](const char* verb) {
    return YamlString(fmt::format("BEAVER_LAB_DIR={} {} app --name {} {} {}",
                                  ShellWord(LabsFolder()), ShellWord(spec.programs / "beaver-lab"),
                                  spec.name, verb, backend.Name()));
  };
  return fmt::format("--stop, {}, --start, {}", command("stop"), command("start"));
}

}  // namespace beaver::lab
