// The services that a lab can run on its backends.
#pragma once

#include "tools/lab/programs.h"

namespace beaver::lab {

// One of them, as `spec.app` names it.
class App {
 public:
  static const App& Of(const Spec& spec);
  static std::vector<std::string> Names();

  virtual ~App() = default;

  virtual int DefaultBackends() const { return 3; }
  virtual Status Check(const Spec& /*spec*/) const { return OkStatus(); }

  // The group's `services` and `health`, as lines of services.yaml.
  virtual std::string Services(const Spec& spec) const;
  // Entries for `recorders` in backend.yaml.
  virtual std::string Recorders(const Spec& /*spec*/, const Host& /*backend*/) const { return ""; }
  // The key of a log recorder that says whose log it ships. Empty if there is none.
  virtual std::string LogSource(const Spec& spec, const Host& backend) const;
  virtual bool HoldsShard(const Spec& /*spec*/, const Host& /*backend*/) const { return true; }
  virtual std::optional<Program> Server(const Spec& /*spec*/, const Host& /*backend*/) const {
    return std::nullopt;
  }

  // Gives a stopped server the files of a new one, in place of any data that it has.
  virtual Status Reset(const Spec& /*spec*/, const Host& /*backend*/) const { return OkStatus(); }
  // For `up`, once the VIP is served: whether the servers have found each other.
  virtual Status CheckJoined(const Spec& /*spec*/) const { return OkStatus(); }
};

// For the files that define the apps.
inline constexpr int kFirstShardPort = 7000;
const App& RedisApp();
const App& RedisShardsApp();
const App& RedisClusterApp();
const App& PostgresApp();
// The services on ports 80 and 6379, for all backends.
std::string SharedServices(const Spec& spec);
// For each backend i, a service on `first_port` + i of each VIP.
std::string ShardServices(const Spec& spec, int first_port, bool checked);
// The options of a recipe that stop and start the backend's server, as entries of a YAML list.
std::string ControlOptions(const Spec& spec, const Host& backend);

}  // namespace beaver::lab
