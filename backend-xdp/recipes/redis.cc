// The cut and collect commands for an unmodified Redis, version 7 or later.
//
// `cut` starts BGSAVE and exits as soon as Redis has forked, which fixes the data. `collect` waits
// for the file, proves that it is that save's, and prints it.

#include <fcntl.h>
#include <hiredis/hiredis.h>
#include <sys/stat.h>

#include <map>
#include <sstream>
#include <thread>

#include "common/command_line.h"
#include "common/files.h"
#include "common/numbers.h"

namespace beaver::recipes {
namespace {

struct Options {
  std::string host = "127.0.0.1";
  uint16_t port = 6379;
  Path socket;
  std::string user = "default";
  Path password_file;
  Path file;
  Nanos patience = 100ms;
};

using Words = std::vector<std::string>;
using Info = std::map<std::string, std::string>;

class Redis {
 public:
  // With no `patience`, it waits for ever.
  static StatusOr<Redis> Connect(const Options& options, std::optional<Nanos> patience) {
    Redis redis(options.socket.empty() ? redisConnect(options.host.c_str(), options.port)
                                       : redisConnectUnix(options.socket.c_str()));
    if (redis.context_->err != 0) {
      return Failure("cannot connect to Redis: {}", redis.context_->errstr);
    }
    if (patience) redis.SetPatience(*patience);
    if (options.password_file.empty()) return redis;
    ASSIGN_OR_RETURN(std::string password, ReadFile(options.password_file));
    password.erase(password.find_last_not_of("\r\n") + 1);
    RETURN_IF_ERROR(redis.Run({{"AUTH", options.user, password}}).status());
    return redis;
  }

  // How long an answer may take.
  void SetPatience(Nanos patience) {
    patience_ = std::max<Nanos>(patience, 1us);
    redisSetTimeout(context_.get(), {patience_ / 1s, patience_ % 1s / 1us});
  }

  // Sends the commands together, so that Redis runs nothing between them. An array gives its last
  // item.
  StatusOr<Words> Run(const std::vector<Words>& commands) {
    for (const Words& command : commands) {
      std::vector<const char*> words;
      for (const std::string& word : command) words.push_back(word.c_str());
      redisAppendCommandArgv(context_.get(), static_cast<int>(words.size()), words.data(), nullptr);
    }
    Words answers;
    for (const Words& command : commands) {
      void* raw = nullptr;
      errno = 0;
      if (redisGetReply(context_.get(), &raw) != REDIS_OK) {
        if (errno == EAGAIN) {
          return Failure(
              "Redis did not answer in {}; a command such as MIGRATE may be waiting for a held "
              "packet",
              FormatDuration(patience_));
        }
        return Failure("lost Redis: {}", context_->errstr);
      }
      const std::unique_ptr<void, decltype(&freeReplyObject)> owner(raw, freeReplyObject);
      const auto* reply = static_cast<redisReply*>(raw);
      if (reply->elements != 0) reply = reply->element[reply->elements - 1];
      answers.emplace_back(reply->str != nullptr ? std::string(reply->str, reply->len) : "");
      if (reply->type == REDIS_REPLY_ERROR) {
        return Failure("Redis refused {}: {}", command.front(), answers.back());
      }
    }
    return answers;
  }

 private:
  explicit Redis(redisContext* context) : context_(context, redisFree) {}

  std::unique_ptr<redisContext, decltype(&redisFree)> context_;
  Nanos patience_{};
};

const Words kInfoCommand = {"INFO", "server", "persistence", "commandstats", "stats"};

Info ParseInfo(const std::string& text) {
  Info info;
  std::istringstream lines(text);
  for (std::string line; std::getline(lines, line);) {
    const size_t colon = line.find(':');
    if (colon != std::string::npos) {
      info[line.substr(0, colon)] = line.substr(colon + 1, line.find_first_of(",\r") - colon - 1);
    }
  }
  return info;
}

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

// A Redis that is blocked fails the first question, and so never gets a BGSAVE to run later.
Status Cut(Redis& redis, const Options& options, const Path& notes) {
  ASSIGN_OR_RETURN(const Words sizes, redis.Run({{"INFO", "memory", "stats"}}));
  Path file = options.file;
  if (file.empty()) {
    ASSIGN_OR_RETURN(const Words place,
                     redis.Run({{"CONFIG", "GET", "dir"}, {"CONFIG", "GET", "dbfilename"}}));
    file = Path(place[0]) / place[1];
  }
  const std::string old_file = FileVersion(UniqueFd(open(file.c_str(), O_PATH)).get());
  redis.SetPatience(options.patience + LongestFork(ParseInfo(sizes[0])));
  ASSIGN_OR_RETURN(const Words answers, redis.Run({{"BGSAVE"}, kInfoCommand}));
  if (answers[0] != "Background saving started") {
    return Failure("Redis did not fork: {}", answers[0]);
  }
  const Info info = ParseInfo(answers[1]);
  if (!info.contains("rdb_saves")) return Failure("this needs Redis 7 or later");
  return WriteFile(notes, fmt::format("{}\n{}\n{}\n", file.native(), old_file, SaveHistory(info)));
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

Status Collect(Redis& redis, const Path& notes) {
  ASSIGN_OR_RETURN(const std::string text, ReadFile(notes));
  std::string file;
  std::string old_file;
  std::string history;
  std::istringstream lines(text);
  for (std::string* line : {&file, &old_file, &history}) std::getline(lines, *line);

  const auto read_info = [&]() -> StatusOr<Info> {
    ASSIGN_OR_RETURN(const Words answers, redis.Run({kInfoCommand}));
    Info info = ParseInfo(answers[0]);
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
  return CopyToOutput(fd, file);
}

Status RunStep(const std::string& step, const Options& options) {
  const char* folder = std::getenv("BEAVER_WORK_DIR");
  if (folder == nullptr) {
    return Failure("BEAVER_WORK_DIR is not set; this is for beaver-backend to run");
  }
  const Path notes = Path(folder) / "save";
  ASSIGN_OR_RETURN(
      Redis redis,
      Redis::Connect(options, step == "cut" ? std::optional(options.patience) : std::nullopt));
  return step == "cut" ? Cut(redis, options, notes) : Collect(redis, notes);
}

}  // namespace
}  // namespace beaver::recipes

int main(int argc, char** argv) {
  CLI::App app("The cut and collect commands of a Beaver recorder for Redis.", "beaver-redis");
  beaver::recipes::Options options;
  std::string step;
  app.add_option("STEP", step)->required()->check(CLI::IsMember({"cut", "collect"}));
  app.add_option("--host", options.host, "Redis's address")->capture_default_str();
  app.add_option("--port", options.port, "Its port")->capture_default_str();
  app.add_option("--socket", options.socket, "Its Unix socket, in place of those");
  app.add_option("--user", options.user, "The user to log in as")->capture_default_str();
  app.add_option("--password-file", options.password_file, "A file with that user's password");
  app.add_option("--file", options.file,
                 "The RDB file, if CONFIG GET does not give its path on this host");
  beaver::AddDurationOption(
      app, "--patience", options.patience,
      "How long cut waits for an answer, beyond the time that a fork needs (default 100ms)");
  if (const auto code = beaver::ParseCommandLine(app, argc, argv)) return *code;
  return beaver::ExitWith(beaver::recipes::RunStep(step, options));
}
