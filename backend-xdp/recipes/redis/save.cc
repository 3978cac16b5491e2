#include "backend-xdp/recipes/redis/save.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>
#include <sstream>
#include <thread>

#include "backend-xdp/recipes/redis/topology.h"
#include "common/numbers.h"

namespace beaver::recipes {
namespace {

// For an answer while no packets wait.
constexpr Nanos kLongestAnswer = 30s;
const Words kInfoCommand = {"INFO",         "server", "persistence",
                            "commandstats", "stats",  "replication"};

// Changes with anything else that writes the file: a restart, another save, FLUSHALL, DEBUG RELOAD,
// or a replica's full synchronization.
std::string SaveHistory(Info info) {
  return fmt::format("{} {} {} {} {}", info["run_id"], info["rdb_saves"], info["cmdstat_flushall"],
                     info["cmdstat_debug"], info["rdb_last_load_keys_loaded"]);
}

std::string FileVersion(int fd) {
  struct stat info {};
  if (fstat(fd, &info) != 0) return "none";
  return fmt::format("{} {}.{}", info.st_ino, info.st_mtim.tv_sec, info.st_mtim.tv_nsec);
}

// Generous, by the size of Redis's memory and by its last fork.
Nanos LongestFork(Info info) {
  constexpr uint64_t kBytesPerMicrosecond = 20'000;  // 50 ms for each GB.
  const auto number = [&](const char* key) { return ParseUnsigned(info[key]).value_or(0); };
  return std::chrono::microseconds(
      std::max(number("used_memory_rss") / kBytesPerMicrosecond, 3 * number("latest_fork_usec")));
}

StatusOr<Path> FindRdbFile(Redis& redis, const Options& options) {
  if (!options.file.empty()) return options.file;
  ASSIGN_OR_RETURN(const Words place,
                   redis.Run({{"CONFIG", "GET", "dir"}, {"CONFIG", "GET", "dbfilename"}}));
  return Path(place[0]) / place[1];
}

// Redis would start a save that it was sent while blocked at some later time. So it must first
// answer a question.
Status AwaitCut(Redis& redis, const Options& options) {
  RETURN_IF_ERROR(WriteAll(STDOUT_FILENO, "ready\n", "the output"));
  if (char line = 0; read(STDIN_FILENO, &line, 1) != 1) return Failure("no cut came");
  redis.SetPatience(options.patience);
  return redis.Run({{"INFO", "cluster"}}).status();
}

Status CopyToOutput(const UniqueFd& fd, const Path& file) {
  std::string buffer(256 << 10, '\0');
  while (true) {
    const ssize_t size = read(fd.get(), buffer.data(), buffer.size());
    if (size <= 0) return size == 0 ? OkStatus() : ErrnoError("cannot read {}", file.native());
    RETURN_IF_ERROR(
        WriteAll(STDOUT_FILENO, {buffer.data(), static_cast<size_t>(size)}, "the output"));
  }
}

}  // namespace

Status Prepare(const Options& options) {
  ASSIGN_OR_RETURN(Redis redis, Redis::Connect(options, kLongestAnswer));
  while (true) {
    ASSIGN_OR_RETURN(Info info, redis.ReadInfo({"INFO", "persistence"}));
    if (std::ranges::none_of(
            Words{"loading", "async_loading", "rdb_bgsave_in_progress", "aof_rewrite_in_progress"},
            [&](const std::string& key) { return info[key] == "1"; })) {
      return OkStatus();
    }
    std::this_thread::sleep_for(10ms);
  }
}

// The notes are three lines, and then the trailer.
Status Cut(const Options& options, const Path& notes, bool early) {
  ASSIGN_OR_RETURN(Redis redis, Redis::Connect(options, early ? kLongestAnswer : options.patience));
  ASSIGN_OR_RETURN(Info before, redis.ReadInfo({"INFO", "memory", "stats", "cluster"}));
  ASSIGN_OR_RETURN(const Path file, FindRdbFile(redis, options));
  std::vector<Words> commands = {{"BGSAVE"}, kInfoCommand};
  const bool cluster = before["cluster_enabled"] == "1";
  // A set-up that only has cut and collect may have an ACL without these, and gets the data alone.
  const bool with_nodes =
      cluster && (early || !absl::IsPermissionDenied(
                               redis.Run({{"CLUSTER", "NODES"}, {"CLUSTER", "INFO"}}).status()));
  if (with_nodes) commands.insert(commands.end(), {{"CLUSTER", "NODES"}, {"CLUSTER", "INFO"}});
  if (early) RETURN_IF_ERROR(AwaitCut(redis, options));

  const std::string old_file = FileVersion(UniqueFd(open(file.c_str(), O_PATH)).get());
  redis.SetPatience(options.patience + LongestFork(before));
  ASSIGN_OR_RETURN(const Words answers, redis.Run(commands));
  if (answers[0] != "Background saving started")
    return Failure("Redis did not fork: {}", answers[0]);
  if (early) RETURN_IF_ERROR(WriteAll(STDOUT_FILENO, "done\n", "the output"));

  Info info = ParseInfo(answers[1]);
  if (!info.contains("rdb_saves")) return Failure("this needs Redis 7 or later");
  const Topology topology = with_nodes ? Topology::OfClusterNode(answers[2], answers[3])
                                       : Topology{info["role"] == "slave"};
  return WriteFile(notes, fmt::format("{}\n{}\n{}\n{}", file.native(), old_file, SaveHistory(info),
                                      topology.Trailer()));
}

Status Collect(const Options& options, const Path& notes) {
  ASSIGN_OR_RETURN(Redis redis, Redis::Connect(options));
  ASSIGN_OR_RETURN(const std::string text, ReadFile(notes));
  std::string file;
  std::string old_file;
  std::string history;
  std::istringstream lines(text);
  for (std::string* line : {&file, &old_file, &history}) std::getline(lines, *line);

  const auto read_info = [&]() -> StatusOr<Info> {
    ASSIGN_OR_RETURN(Info info, redis.ReadInfo(kInfoCommand));
    if (SaveHistory(info) != history) {
      return Failure("Redis has restarted or written {} again since the cut", file);
    }
    return info;
  };
  ASSIGN_OR_RETURN(Info info, read_info());
  while (info["rdb_bgsave_in_progress"] != "0") {
    std::this_thread::sleep_for(5ms);
    ASSIGN_OR_RETURN(info, read_info());
  }
  if (info["rdb_last_bgsave_status"] != "ok") return Failure("BGSAVE failed; Redis's log says why");
  ASSIGN_OR_RETURN(const UniqueFd fd, OpenFile(file, O_RDONLY));
  RETURN_IF_ERROR(read_info().status());  // Now that it is open, nothing can replace it.
  if (FileVersion(fd.get()) == old_file) return Failure("{} is the file from before the cut", file);
  RETURN_IF_ERROR(CopyToOutput(fd, file));
  return WriteAll(STDOUT_FILENO, text.substr(lines.tellg()), "the output");
}

}  // namespace beaver::recipes
