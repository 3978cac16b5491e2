#pragma once

#include <optional>

#include "backend-xdp/recipes/redis/options.h"
#include "backend-xdp/recorders/recorder.h"
#include "common/model/site.h"

namespace beaver::backend {

struct RedisLogSettings {
  recipes::Options server;  // Only how to reach it, and `patience`.
  uint64_t spool = 64 << 20;
  IpAddress feed_address = IpAddress::FromV4(0x7f000001);
};

// The entry of kind "log". It has either `app` or `redis`.
struct LogRecorderSettings {
  std::string name;
  std::string app;
  std::optional<RedisLogSettings> redis;
  uint16_t port = kDefaultLogPort;
  Path tls;
  Path folder;
  shipping::Retention retention;
};

// The entry of kind "log", if there is one.
class LogSettings : public RecorderSettings {
 public:
  std::string Add(const Entry& entry) override;
  void Configure(Datapath::Options& options) const override;
  std::optional<Status> Try(const std::string& name, const Settings& settings,
                            const std::stop_token& stop) const override;
  StatusOr<std::unique_ptr<Recorder>> Open(const RecorderContext& context) const override;

 private:
  std::optional<LogRecorderSettings> log_;
};

}  // namespace beaver::backend
