#include "backend-xdp/recipes/redis/restore.h"

#include <sys/inotify.h>

#include <future>
#include <thread>

#include "backend-xdp/recipes/redis/data_folder.h"
#include "backend-xdp/recipes/redis/server_control.h"
#include "common/numbers.h"

namespace beaver::recipes {
namespace {

const Words kStatusCommand = {"INFO", "server", "memory", "persistence", "replication", "cluster"};

// What a running server says of itself.
struct Server {
  Info info;
  DataFolder folder;
  std::string nodes;  // Of a cluster.
  bool opened_state = false;
};

// A server in a container has other paths, and other process ids too.
Status CheckFileOption(Redis& redis, Info info, const Options& options) {
  const StatusOr<Words> own = redis.Run({{"CONFIG", "GET", "dir"}});
  std::error_code unknown;
  if (options.file.empty() || !own.ok() ||
      ReadFile("/proc/" + info["process_id"] + "/comm").value_or("") != "redis-server\n" ||
      std::filesystem::equivalent(own->front(), DataFolder::Around(options.file).path, unknown) ||
      unknown)
    return OkStatus();
  return Failure("--file is not in Redis's folder, which is {}", own->front());
}

StatusOr<Server> AskServer(const Options& options, std::optional<Nanos> patience) {
  ASSIGN_OR_RETURN(Redis redis, Redis::Connect(options, patience));
  Server server;
  ASSIGN_OR_RETURN(server.info, redis.ReadInfo(kStatusCommand));
  ASSIGN_OR_RETURN(server.folder, DataFolder::Ask(redis, options));
  RETURN_IF_ERROR(CheckFileOption(redis, server.info, options));
  if (server.info["cluster_enabled"] != "1") return server;
  ASSIGN_OR_RETURN(const Words nodes, redis.Run({{"CLUSTER", "NODES"}}));
  server.nodes = nodes.front();
  return server;
}

bool IsDown(const Status& status) {
  return absl::IsUnavailable(status) || absl::IsDeadlineExceeded(status);
}

StatusOr<Server> StartServer(const Options& options) {
  RETURN_IF_ERROR(StartRedis(options));
  return AskServer(options, std::nullopt);
}

// Redis drops keys until it fits. A full cache is a little over its limit when it is saved.
Status CheckMemory(const SavedState& state, Info info) {
  const uint64_t limit = ParseUnsigned(info["maxmemory"]).value_or(0);
  if (limit == 0 || info["maxmemory_policy"] == "noeviction" ||
      state.header.used_memory <= limit + limit / 10)
    return OkStatus();
  return Failure(
      "the state took {} of memory, so Redis would evict keys; raise its maxmemory of {}",
      FormatSize(state.header.used_memory), FormatSize(limit));
}

// The other nodes would look for it where it no longer is.
Status CheckAddress(const SavedState& state, const std::string& nodes) {
  const auto own_address = [](const std::string& text) {
    for (const ClusterNode& node : ClusterNode::ParseAll(text)) {
      if (node.Has("myself")) return node.address.substr(0, node.address.find(','));
    }
    return std::string();
  };
  const std::string saved = own_address(state.topology.nodes_file);
  const std::string own = own_address(nodes);
  // A node that has met no other knows only its ports.
  if (saved == own || (own.starts_with(':') && saved.ends_with(own)) ||
      (saved.starts_with(':') && own.ends_with(saved)))
    return OkStatus();
  return Failure("this node is at {}, and the state's was at {}; see --new-address, or --map", own,
                 saved);
}

Status CheckFits(const SavedState& state, const Server& server) {
  Info info = server.info;
  const bool cluster = info["cluster_enabled"] == "1";
  if (cluster == state.topology.nodes_file.empty()) {
    return cluster
               ? Failure("this Redis is a cluster node, and the state has no cluster's topology")
               : Failure("the state is a cluster node's, and this Redis has cluster-enabled no");
  }
  RETURN_IF_ERROR(CheckMemory(state, info));
  RETURN_IF_ERROR(CheckAddress(state, server.nodes));
  // A master would have its data replaced by a stale replica's.
  if (!cluster && state.topology.replica != (info["role"] == "slave")) {
    return Failure(
        "this Redis is a {}, and the state is a {}'s; swap the two with --map, or change replicaof "
        "in its configuration",
        state.topology.replica ? "master" : "replica",
        state.topology.replica ? "replica" : "master");
  }
  const std::map<std::string, uint64_t> newest_rdb = {{"7.0.", 10}, {"7.2.", 11}, {"7.4.", 12}};
  const auto newest = newest_rdb.find(info["redis_version"].substr(0, 4));
  if (newest == newest_rdb.end() || newest->second >= state.header.version) return OkStatus();
  return Failure("Redis {} cannot read the state, which has RDB version {}", info["redis_version"],
                 state.header.version);
}

// Nothing if Redis is down, and there is no other way to know.
StatusOr<std::optional<DataFolder>> FindFolder(const StatusOr<Server>& server,
                                               const Options& options, const Path& notes) {
  if (server.ok()) {
    RETURN_IF_ERROR(server->folder.Save(notes));
    return server->folder;
  }
  if (!IsDown(server.status())) return server.status();
  std::optional<DataFolder> noted = DataFolder::Load(notes);
  return noted || options.file.empty() ? noted : DataFolder::Around(options.file);
}

// The file goes to the disk while Redis loads it.
StatusOr<Server> Replace(const Options& options, const SavedState& state,
                         const DataFolder& folder) {
  RETURN_IF_ERROR(StopRedis(options));
  ASSIGN_OR_RETURN(const UniqueFd file, folder.Install(state));
  ASSIGN_OR_RETURN(const UniqueFd watch, folder.WatchInstalled());
  std::future<Status> durable = std::async(std::launch::async, [&] {
    return fsync(file.get()) == 0 ? Sync(folder.path)
                                  : ErrnoError("cannot write the state to disk");
  });
  ASSIGN_OR_RETURN(Server server, StartServer(options));
  RETURN_IF_ERROR(durable.get());
  inotify_event event{};
  server.opened_state = read(watch.get(), &event, sizeof event) > 0 && (event.mask & IN_OPEN) != 0;
  return server;
}

// A failover by REPLICAOF is not in the configuration file, so a restart has undone it. The fence
// has kept any master away meanwhile.
Status SettleRole(const Options& options, Info before, Server& server) {
  Info& now = server.info;
  if (now["cluster_enabled"] == "1" ||
      (now["master_host"] == before["master_host"] && now["master_port"] == before["master_port"]))
    return OkStatus();
  ASSIGN_OR_RETURN(Redis redis, Redis::Connect(options));
  now["role"] = before["role"];
  return redis
      .Run({before["role"] == "slave"
                ? Words{"REPLICAOF", before["master_host"], before["master_port"]}
                : Words{"REPLICAOF", "NO", "ONE"}})
      .status();
}

Status SettleAof(const Options& options, Server& server, bool was_on) {
  if (server.info["aof_enabled"] == "1") {
    if (server.folder.AofIsInUse()) return OkStatus();
    return Failure(
        "Redis has loaded another AOF than the restored one; allow CONFIG GET, so that its name is "
        "known");
  }
  RETURN_IF_ERROR(server.folder.RemoveAof());
  if (!was_on) return OkStatus();
  // It was turned on after the start, and is not in the configuration file.
  ASSIGN_OR_RETURN(Redis redis, Redis::Connect(options));
  const Status set = redis.Run({{"CONFIG", "SET", "appendonly", "yes"}}).status();
  return set.ok() ? set : Failure("cannot turn the AOF on again: {}", Message(set));
}

// A node takes the cluster for sound until it has missed the others for a while, so each master
// must have answered.
StatusOr<std::string> FindClusterHoldup(Redis& redis) {
  ASSIGN_OR_RETURN(const Words answers, redis.Run({{"CLUSTER", "NODES"}, {"CLUSTER", "INFO"}}));
  for (const ClusterNode& node : ClusterNode::ParseAll(answers[0])) {
    if (node.Has("myself") || node.slots.empty() ||
        (node.last_pong != "0" && node.link == "connected"))
      continue;
    return fmt::format(
        "the master at {} has not answered; if its address has changed, see --new-address",
        node.address);
  }
  return ParseInfo(answers[1])["cluster_state"] == "ok" ? "" : "cluster_state is not ok";
}

// Empty once it is ready.
StatusOr<std::string> FindHoldup(Redis& redis, const SavedState& state) {
  ASSIGN_OR_RETURN(Info info, redis.ReadInfo(kStatusCommand));
  if (state.topology.replica && info["role"] != "slave")
    return Failure("this replica has become a master meanwhile, so its shard may lack writes");
  if (info["loading"] != "0") return "Redis is loading";
  if (info["aof_rewrite_in_progress"] != "0" || info["aof_rewrite_scheduled"] != "0")
    return "Redis is writing its AOF";
  if (info["cluster_enabled"] == "1") {
    ASSIGN_OR_RETURN(std::string holdup, FindClusterHoldup(redis));
    if (!holdup.empty()) return holdup;
  }
  return info["role"] == "slave" && info["master_link_status"] != "up"
             ? "this replica does not follow its master"
             : "";
}

}  // namespace

Status CheckRestore(const Options& options, const Path& notes) {
  ASSIGN_OR_RETURN(SavedState state, SavedState::ReadInput());
  state.topology.Readdress(options.new_addresses);
  const StatusOr<Server> server = AskServer(options, kQuestionLimit);
  RETURN_IF_ERROR(CheckControl(options, server.ok()));
  if (server.ok()) RETURN_IF_ERROR(CheckFits(state, *server));
  ASSIGN_OR_RETURN(const std::optional<DataFolder> folder, FindFolder(server, options, notes));
  return folder ? folder->CheckRoomFor(state) : OkStatus();
}

Status Restore(const Options& options, const Path& notes) {
  RETURN_IF_ERROR(CheckRestore(options, notes));
  ASSIGN_OR_RETURN(SavedState state, SavedState::ReadInput());
  state.topology.Readdress(options.new_addresses);
  StatusOr<Server> before = AskServer(options, kQuestionLimit);
  ASSIGN_OR_RETURN(std::optional<DataFolder> folder, FindFolder(before, options, notes));
  if (!folder) {
    before = StartServer(options);
    if (!before.ok())
      return Failure("{}; without it, only --file can say where its data goes",
                     Message(before.status()));
    RETURN_IF_ERROR(CheckRestore(options, notes));
    folder = before->folder;
  }
  // The next try cannot see this, if this one is cut short after the restart.
  const Path aof_was_on = notes.parent_path() / "aof-was-on";
  if (before.ok() && before->info["aof_enabled"] == "1")
    RETURN_IF_ERROR(ReplaceFile(aof_was_on, ""));
  ASSIGN_OR_RETURN(Server server, Replace(options, state, *folder));
  if (server.folder != *folder) {  // Its configuration file names other places.
    folder = server.folder;
    RETURN_IF_ERROR(folder->Save(notes));
    ASSIGN_OR_RETURN(server, Replace(options, state, *folder));
    if (server.folder != *folder)
      return Failure("Redis keeps its files in another place with each start");
  }
  if (!server.opened_state) {
    return Failure("Redis has not loaded {}; check --file, and if it has an AOF, allow CONFIG GET",
                   (folder->path / folder->rdb_name).native());
  }
  if (before.ok()) RETURN_IF_ERROR(SettleRole(options, before->info, server));
  RETURN_IF_ERROR(CheckFits(state, server));
  return SettleAof(options, server, access(aof_was_on.c_str(), F_OK) == 0);
}

Status ConfirmRestore(const Options& options, Nanos timeout) {
  ASSIGN_OR_RETURN(const SavedState state, SavedState::ReadInput());
  ASSIGN_OR_RETURN(Redis redis, Redis::Connect(options));
  // A little early, so that the reason is given before the agent gives up.
  for (const auto deadline = SteadyClock::now() + timeout - 300ms;;
       std::this_thread::sleep_for(kServerPoll)) {
    ASSIGN_OR_RETURN(const std::string holdup, FindHoldup(redis, state));
    if (holdup.empty()) return OkStatus();
    if (SteadyClock::now() > deadline) return Failure("{}", holdup);
  }
}

}  // namespace beaver::recipes
