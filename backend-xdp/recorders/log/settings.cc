#include "backend-xdp/recorders/log/settings.h"

#include "backend-xdp/recorders/log/log_recorder.h"
#include "backend-xdp/recorders/log/redis_source.h"
#include "common/model/names.h"

namespace beaver::backend {
namespace {

uint64_t ReadLogSize(const YamlValue& value, uint64_t least) {
  const uint64_t size = value.Parse(ParseSize);
  if (size < least) value.Fail(fmt::format("the size must be at least {}", FormatSize(least)));
  return size;
}

RedisLogSettings ReadRedisLog(const YamlValue& keys, const Path& folder) {
  keys.ExpectKeys({"host", "port", "socket", "user", "password_file", "tls", "cacert", "cert",
                   "key", "patience", "spool", "feed_address"});
  RedisLogSettings redis;
  recipes::Options& server = redis.server;
  if (const auto host = keys.Find("host")) server.host = host->String();
  if (const auto port = keys.Find("port")) server.port = port->Integer(1, UINT16_MAX);
  if (const auto user = keys.Find("user")) server.user = user->String();
  if (const auto tls = keys.Find("tls")) server.tls = tls->Boolean();
  for (const auto& [key, path] : {std::pair("socket", &server.socket),
                                  {"password_file", &server.password_file},
                                  {"cacert", &server.ca_certificate},
                                  {"cert", &server.certificate},
                                  {"key", &server.key}}) {
    if (const auto value = keys.Find(key)) *path = folder / value->String();
  }
  if (const auto patience = keys.Find("patience")) server.patience = patience->Duration(1ms, 1s);
  if (const auto spool = keys.Find("spool")) redis.spool = ReadLogSize(*spool, 1 << 20);
  if (const auto address = keys.Find("feed_address"))
    redis.feed_address = address->Parse(IpAddress::Parse);
  return redis;
}

// Its socket is how the program's guard learns of each id.
void CheckAppRecorder(const YamlValue& root, const YamlValue& app) {
  for (const YamlValue& other : root.Get("recorders").Items(SIZE_MAX)) {
    const auto name = other.Find("name");
    if (other.Get("kind").String() != "app" || !name || name->String() != app.String()) continue;
    const auto processes = other.Find("processes");
    if (processes && processes->Integer(1, UINT32_MAX) != 1)
      app.Fail("a log needs a program with one process");
    return;
  }
  app.Fail(fmt::format("there is no recorder of kind app that is named {}", Quoted(app.String())));
}

}  // namespace

std::string LogSettings::Add(const Entry& entry) {
  const YamlValue& keys = entry.keys;
  keys.ExpectKeys(
      {"kind", "name", "app", "redis", "port", "tls", "dir", "retention", "retention_size"});
  if (log_) keys.Fail("a backend has at most one recorder of kind log");
  LogRecorderSettings& log =
      log_.emplace(LogRecorderSettings{keys.Find("name") ? entry.Name() : "log"});
  const auto app = keys.Find("app");
  const auto redis = keys.Find("redis");
  if (app.has_value() == redis.has_value())
    keys.Fail("a recorder of kind log needs either app or redis");
  if (app) {
    log.app = app->Parse(ParseName);
    CheckAppRecorder(entry.root, *app);
  }
  if (redis) log.redis = ReadRedisLog(*redis, entry.folder);
  if (const auto port = keys.Find("port")) log.port = port->Integer(1, UINT16_MAX);
  if (redis && log.port == log.redis->server.port)
    keys.Fail("port is where the partner connects; Redis's own port belongs under redis");
  if (const auto tls = keys.Find("tls")) log.tls = entry.folder / tls->String();
  const auto folder = keys.Find("dir");
  log.folder =
      folder ? entry.folder / folder->String() : entry.settings.member.state_dir / "standby";
  if (const auto time = keys.Find("retention")) log.retention.time = time->Duration(1s, 24h * 7);
  if (const auto size = keys.Find("retention_size"))
    log.retention.bytes = ReadLogSize(*size, 64 << 20);
  return log.name;
}

void LogSettings::Configure(Datapath::Options& options) const {
  if (log_) options.log_port = log_->port;
}

std::optional<Status> LogSettings::Try(const std::string& name, const Settings& /*settings*/,
                                       const std::stop_token& stop) const {
  if (!log_ || log_->name != name) return std::nullopt;
  if (!log_->redis)
    return Failure(
        "{} ships a program's log; \"beaverctl standby status\" says whether that is attached",
        Quoted(name));
  ASSIGN_OR_RETURN(const auto redis, RedisConnection::Open(log_->redis->server, stop));
  ASSIGN_OR_RETURN(const std::string layout, ReadRedisLayout(*redis));
  fmt::print("It reaches {}.\n", layout);
  return OkStatus();
}

StatusOr<std::unique_ptr<Recorder>> LogSettings::Open(const RecorderContext& context) const {
  return LogRecorder::Open(context, log_ ? &*log_ : nullptr);
}

}  // namespace beaver::backend
