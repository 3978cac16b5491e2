// Feeds a plain Redis by standing in for its master. The replication id names the copy, and the
// offsets are the log's, so Redis itself remembers its place, and never expires a key.

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include <charconv>
#include <thread>

#include "backend-xdp/recorders/log/redis_commands.h"
#include "backend-xdp/recorders/log/redis_target.h"
#include "common/model/state_codec.h"
#include "common/numbers.h"

namespace beaver::backend {
namespace {

constexpr std::string_view kStandInPrefix = "bea7e2bea7e2bea7e2bea7e2";
constexpr Nanos kReplicaHandshake = 3s;
constexpr Nanos kReplicaSilence = 2min;

std::string StandInId(uint64_t copy) { return fmt::format("{}{:016x}", kStandInPrefix, copy); }

// From the words of PSYNC.
std::optional<shipping::Place> PlaceAskedFor(std::string_view id, std::string_view next_offset) {
  shipping::Place place{0, ParseUnsigned(next_offset).value_or(0)};
  if (!id.starts_with(kStandInPrefix) || place.offset-- == 0) return std::nullopt;
  std::from_chars(id.data() + kStandInPrefix.size(), id.data() + id.size(), place.copy, 16);
  return place;
}

class ReplicaFeed : public RedisTarget::Feed {
 public:
  ReplicaFeed(const RedisTarget::Context& context, std::unique_ptr<RedisConnection> redis)
      : context_(context), redis_(std::move(redis)) {}

  StatusOr<std::optional<shipping::Place>> Attach() override {
    ASSIGN_OR_RETURN(const recipes::Info info, redis_->ReadInfo({"INFO", "stats", "persistence"}));
    if (NumberIn(info, "loading") != 0) return Failure("its Redis is loading its data");
    errors_ = NumberIn(info, "unexpected_error_replies");
    ASSIGN_OR_RETURN(const std::optional<shipping::Place> place, Call());
    place_ = place.value_or(shipping::Place());
    return place;
  }

  // Redis may have given up waiting while the copy was unpacked, so it is called anew.
  Status Load(const shipping::Place& place, UniqueFd state) override {
    RETURN_IF_ERROR(Call().status());
    struct stat info {};
    fstat(state.get(), &info);
    place_ = place;
    answered_ = true;
    RETURN_IF_ERROR(Write(fmt::format("+FULLRESYNC {} {}\r\n${}\r\n", StandInId(place.copy),
                                      place.offset, info.st_size)));
    RETURN_IF_ERROR(
        ReadChunks(state.get(), "the copy", std::bind_front(&ReplicaFeed::Write, this)));
    const Status loaded = Settle();
    return loaded.ok() ? loaded
                       : Failure(
                             "its Redis did not load the copy; see its log, and that it is no "
                             "older than the primary's: {}",
                             Message(loaded));
  }

  Status Apply(std::string_view bytes) override {
    RETURN_IF_ERROR(Continue());
    place_.offset += bytes.size();
    return Write(bytes);
  }

  Status Settle() override {
    RETURN_IF_ERROR(Continue());
    auto last_progress = SteadyClock::now();
    for (uint64_t offset = 0;;) {
      ASSIGN_OR_RETURN(recipes::Info info, redis_->ReadInfo({"INFO", "replication", "stats"}));
      // A replica goes on after a command that fails, and so would differ from then on.
      if (NumberIn(info, "unexpected_error_replies") > errors_)
        return Error(StatusCode::kDataLoss,
                     "its Redis could not run a command of the primary's; see its log");
      if (info["role"] == "slave" && info["slave_read_only"] != "1")
        return Failure("its Redis needs replica-read-only yes");
      if (!IsConnected()) return Failure("its Redis has hung up on the agent");
      const bool follows =
          info["master_link_status"] == "up" && info["master_replid"] == StandInId(place_.copy);
      const uint64_t reached = NumberIn(info, "slave_repl_offset");
      if (follows && reached == place_.offset) return OkStatus();
      if (std::exchange(offset, reached) != reached || info["master_sync_in_progress"] == "1")
        last_progress = SteadyClock::now();
      const Nanos waited = SteadyClock::now() - last_progress;
      if (waited > kReplicaSilence)
        return Failure("its Redis has stopped at offset {} of {}", reached, place_.offset);
      std::this_thread::sleep_for(std::clamp<Nanos>(waited / 4, follows ? 50us : 1ms, 10ms));
    }
  }

  // A keep-alive would shift the offset, so a Redis that has had no log for a minute hangs up.
  Status Check() override {
    if (promoted_) {
      ASSIGN_OR_RETURN(recipes::Info info, redis_->ReadInfo({"INFO", "replication"}));
      return info["role"] == "master" ? OkStatus() : Failure("its Redis has been made a replica");
    }
    if (!IsConnected()) {
      ASSIGN_OR_RETURN(const std::optional<shipping::Place> place, Call());
      if (place != place_) return Failure("its Redis no longer has the state that it was given");
    }
    return Settle();
  }

  Status Promote() override {
    promoted_ = true;
    ASSIGN_OR_RETURN(const recipes::Words answers,
                     redis_->Run({{"REPLICAOF", "NO", "ONE"}, {"INFO", "server"}}));
    // If its file was rewritten meanwhile, it would be a replica again after its next start.
    const std::string file = recipes::ParseInfo(answers.back())["config_file"];
    const std::string line =
        fmt::format("\nreplicaof {} ", context_.settings.feed_address.ToString());
    if (ReadFile(file).value_or("").find(line) == std::string::npos) return OkStatus();
    if (const Status rewritten = redis_->Run({{"CONFIG", "REWRITE"}}).status(); !rewritten.ok())
      spdlog::error("take replicaof out of {}: {}", file, Message(rewritten));
    return OkStatus();
  }

 private:
  // Has Redis connect, and reads up to its PSYNC. For a port that it knows, it would wait a second.
  StatusOr<std::optional<shipping::Place>> Call() {
    ASSIGN_OR_RETURN(const uint16_t port, Listen());
    std::vector<recipes::Words> commands;
    const recipes::Options& server = context_.settings.server;
    if (!server.password_file.empty()) {
      ASSIGN_OR_RETURN(password_, recipes::ReadPassword(server));
      commands.push_back({"CONFIG", "SET", "masteruser", server.user, "masterauth", *password_});
    }
    commands.push_back(
        {"REPLICAOF", context_.settings.feed_address.ToString(), std::to_string(port)});
    RETURN_IF_ERROR(redis_->Run(commands).status());
    answered_ = false;
    if (!Await(listener_, POLLIN, kReplicaHandshake))
      return Failure("its Redis did not connect to {}; see feed_address",
                     context_.settings.feed_address.ToString());
    replica_ = UniqueFd(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK));
    const int on = 1;
    setsockopt(replica_.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    return AnswerHandshake();
  }

  // The earlier port stays taken until then, so this one is another.
  StatusOr<uint16_t> Listen() {
    const IpAddress& own = context_.settings.feed_address;
    UniqueFd listener(socket(own.family(), SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
    sockaddr_storage address = Endpoint{own, 0}.ToSockaddr();
    socklen_t size = sizeof address;
    auto* generic = reinterpret_cast<sockaddr*>(&address);
    if (bind(listener.get(), generic, size) != 0 || listen(listener.get(), 4) != 0 ||
        getsockname(listener.get(), generic, &size) != 0)
      return ErrnoError("cannot listen on {}", own.ToString());
    listener_ = std::move(listener);
    return Endpoint::FromSockaddr(address).port;
  }

  // Whoever gets the data must know Redis's password, if it has one.
  StatusOr<std::optional<shipping::Place>> AnswerHandshake() {
    std::string received;
    bool trusted = !password_;
    for (std::array<char, 1024> buffer;
         received.size() < 8 * buffer.size() && Await(replica_, POLLIN, kReplicaHandshake);) {
      const ssize_t size = recv(replica_.get(), buffer.data(), buffer.size(), 0);
      if (size <= 0) break;
      received.append(buffer.data(), size);
      std::string_view rest = received;
      for (CommandWords command; TakeRedisCommand(rest, command).value_or(false);) {
        if (command.front() == "AUTH" && password_) trusted = command.back() == *password_;
        if (command.front() == "PSYNC" && command.size() >= 3 && trusted)
          return PlaceAskedFor(command[1], command[2]);
        RETURN_IF_ERROR(Write(command.front() == "PING" ? "+PONG\r\n" : "+OK\r\n"));
      }
      received.erase(0, received.size() - rest.size());
    }
    return Failure("its Redis did not ask to replicate; it needs tls-replication no");
  }

  Status Continue() { return std::exchange(answered_, true) ? OkStatus() : Write("+CONTINUE\r\n"); }

  // All that Redis sends from here on are acknowledgments.
  bool IsConnected() {
    std::array<char, 4096> ignored;
    ssize_t size = 0;
    while ((size = recv(replica_.get(), ignored.data(), ignored.size(), 0)) > 0) {
    }
    return size < 0 && errno == EAGAIN;
  }

  Status Write(std::string_view bytes) {
    while (!bytes.empty()) {
      const ssize_t size = send(replica_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
      if (size < 0 && (errno != EAGAIN || !Await(replica_, POLLOUT, kReplicaSilence)))
        return ErrnoError("cannot feed its Redis");
      bytes.remove_prefix(std::max<ssize_t>(size, 0));
    }
    return OkStatus();
  }

  bool Await(const UniqueFd& socket, int16_t events, Nanos limit) const {
    constexpr int kMilliseconds = 20;
    pollfd ready{socket.get(), events, 0};
    for (const auto end = SteadyClock::now() + limit;
         SteadyClock::now() < end && !context_.stop.stop_requested();) {
      if (poll(&ready, 1, kMilliseconds) > 0) return true;
    }
    return false;
  }

  const RedisTarget::Context& context_;
  const std::unique_ptr<RedisConnection> redis_;
  std::optional<std::string> password_;
  UniqueFd listener_;
  UniqueFd replica_;
  bool answered_ = false;  // Its PSYNC.
  bool promoted_ = false;
  shipping::Place place_;
  uint64_t errors_ = 0;
};

}  // namespace

std::unique_ptr<RedisTarget::Feed> MakeReplicaFeed(const RedisTarget::Context& context,
                                                   std::unique_ptr<RedisConnection> redis) {
  return std::make_unique<ReplicaFeed>(context, std::move(redis));
}

}  // namespace beaver::backend
