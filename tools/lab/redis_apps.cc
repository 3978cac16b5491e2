// Redis in a lab: behind one port, in shards, or as a cluster.

#include "tools/lab/apps.h"

namespace beaver::lab {
namespace {

constexpr int kRedisPort = 6379;
constexpr int kBusOffset = 10000;
constexpr int kSlots = 16384;

Status RemoveData(const Path& folder) {
  std::error_code error;
  for (const char* name : {"dump.rdb", "appendonlydir", "nodes.conf"}) {
    if (!error) std::filesystem::remove_all(folder / name, error);
  }
  return error ? SystemError(error.value(), "cannot empty " + folder.native()) : OkStatus();
}

class OnePortRedis : public App {
 public:
  std::string Services(const Spec& spec) const override {
    return SharedServices(spec) +
           fmt::format("    health:\n      - {{kind: tcp, port: {}}}\n", kRedisPort);
  }

  std::string Recorders(const Spec& spec, const Host& backend) const override {
    return fmt::format(R"(  - kind: command
    name: redis
    prepare: [beaver-redis, prepare]
    cut: [beaver-redis, cut]
    collect: [beaver-redis, collect]
    check_restore: [beaver-redis, check_restore, {0}]
    restore: [beaver-redis, restore, {0}]
)",
                       ControlOptions(spec, backend));
  }

  std::optional<Program> Server(const Spec& spec, const Host& backend) const override {
    return Program{
        "redis",
        {"redis-server", "--dir", spec.Folder(backend), "--save", "", "--protected-mode", "no"},
        kRedisPort};
  }

  Status Reset(const Spec& spec, const Host& backend) const override {
    return RemoveData(spec.Folder(backend));
  }
};

class ShardedRedis : public App {
 public:
  std::string Services(const Spec& spec) const override {
    return ShardServices(spec, kFirstShardPort, true);
  }

  std::string Recorders(const Spec& spec, const Host& backend) const override {
    return fmt::format(
        "  - kind: command\n    name: redis\n    recipe: [beaver-redis, --port, \"{}\", {}]\n    "
        "restore: true\n",
        PortOf(backend), ControlOptions(spec, backend));
  }

  std::optional<Program> Server(const Spec& spec, const Host& backend) const override {
    return Program{"redis", {"redis-server", spec.Folder(backend) / "redis.conf"}, PortOf(backend)};
  }

  std::string LogSource(const Spec& /*spec*/, const Host& backend) const override {
    return fmt::format("redis: {{port: {}}}", PortOf(backend));
  }

  // An edited redis.conf stays.
  Status Reset(const Spec& spec, const Host& backend) const override {
    const Path folder = spec.Folder(backend);
    RETURN_IF_ERROR(RemoveData(folder));
    if (std::error_code error; std::filesystem::exists(folder / "redis.conf", error))
      return OkStatus();
    return WriteFile(
        folder / "redis.conf",
        fmt::format(
            "port {}\ndir \"{}\"\nsave \"\"\nprotected-mode no\nrepl-diskless-sync-delay 0\n{}{}",
            PortOf(backend), folder.native(), spec.standby ? "repl-backlog-size 64mb\n" : "",
            MoreSettings(spec)));
  }

 protected:
  static uint16_t PortOf(const Host& backend) { return kFirstShardPort + backend.index; }
  virtual std::string MoreSettings(const Spec& /*spec*/) const { return ""; }
};

// The nodes give the VIP as their address, so clients, and they themselves, go through the SLBs.
class ClusteredRedis : public ShardedRedis {
 public:
  int DefaultBackends() const override { return 6; }

  Status Check(const Spec& spec) const override {
    if (!spec.ipv6_backends) return OkStatus();
    return Invalid("the cluster's nodes call the IPv4 VIP, so they cannot have --ipv6-backends");
  }

  std::string Services(const Spec& spec) const override {
    return ShardedRedis::Services(spec) + ShardServices(spec, kFirstShardPort + kBusOffset, false);
  }

  // Only a new lab's nodes know each other. One that is wiped later starts alone, as a real one
  // would.
  Status Reset(const Spec& spec, const Host& backend) const override {
    std::error_code error;
    const bool is_new = !std::filesystem::exists(spec.Folder(backend) / "redis.conf", error);
    RETURN_IF_ERROR(ShardedRedis::Reset(spec, backend));
    return is_new ? WriteFile(spec.Folder(backend) / "nodes.conf", NodesFile(spec, backend))
                  : OkStatus();
  }

  bool HoldsShard(const Spec& spec, const Host& backend) const override {
    return backend.index < Masters(spec);
  }

  Status CheckJoined(const Spec& spec) const override {
    for (const Host& backend : spec.Hosts(Host::Kind::kBackend)) {
      ASSIGN_OR_RETURN(const Output output,
                       Run({"ip", "netns", "exec", spec.Namespace(backend), "redis-cli", "-p",
                            std::to_string(PortOf(backend))},
                           "cluster info\ninfo replication\n"));
      if (output.out.find("cluster_state:ok") == std::string::npos ||
          output.out.find("master_link_status:down") != std::string::npos)
        return Failure("{} has not joined the cluster", backend.Name());
    }
    return OkStatus();
  }

 private:
  static int Masters(const Spec& spec) {
    return spec.backends < 6 ? spec.backends : (spec.backends + 1) / 2;
  }

  std::string MoreSettings(const Spec& spec) const override {
    return fmt::format("cluster-enabled yes\ncluster-announce-ip {}\n", spec.Vip());
  }

  // From six nodes on, the second half are replicas.
  static std::string NodesFile(const Spec& spec, const Host& own) {
    const int masters = Masters(spec);
    const auto id = [&](int index) {
      return fmt::format("{:040x}", index + (spec.at_standby ? 0x101 : 1));
    };
    std::string text;
    for (int i = 0; i < spec.backends; ++i) {
      const bool master = i < masters;
      text += fmt::format("{} {}:{}@{} {}{} {} 0 0 {} connected", id(i), spec.Vip(),
                          kFirstShardPort + i, kFirstShardPort + kBusOffset + i,
                          i == own.index ? "myself," : "", master ? "master" : "slave",
                          master ? "-" : id(i - masters), i % masters + 1);
      text += master ? fmt::format(" {}-{}\n", kSlots * i / masters, kSlots * (i + 1) / masters - 1)
                     : "\n";
    }
    return text + fmt::format("vars currentEpoch {} lastVoteEpoch 0\n", masters);
  }
};

}  // namespace

const App& RedisApp() {
  static const OnePortRedis kApp;
  return kApp;
}

const App& RedisShardsApp() {
  static const ShardedRedis kApp;
  return kApp;
}

const App& RedisClusterApp() {
  static const ClusteredRedis kApp;
  return kApp;
}

}  // namespace beaver::lab
