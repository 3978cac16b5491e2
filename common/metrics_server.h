#pragma once

#include <atomic>
#include <thread>

#include "common/address.h"
#include "common/event_loop.h"
#include "common/yaml_file.h"

namespace httplib {
class Server;
}

namespace beaver {

class Metrics;

struct MetricsSettings {
  // Reads the key "metrics": an address with a port, or "off".
  static MetricsSettings Read(const YamlValue& root, uint16_t default_port);

  std::optional<Endpoint> listen;
  bool stated = false;  // If not, the daemon runs on when the port is taken.
};

// Serves /metrics and /healthz over HTTP. Both ask the loop, and answer 503 if that is stuck.
class MetricsServer {
 public:
  struct Sources {
    std::function<void(Metrics&)> collect;
    std::function<Status()> health;
  };

  // Create and destroy it on the loop's thread. It is null if there is nowhere to listen.
  static StatusOr<std::unique_ptr<MetricsServer>> Start(const MetricsSettings& settings,
                                                        EventLoop& loop, Sources sources);
  MetricsServer(const MetricsServer&) = delete;
  MetricsServer& operator=(const MetricsServer&) = delete;
  ~MetricsServer();

 private:
  MetricsServer(EventLoop& loop, Sources sources);
  Status Listen(const Endpoint& endpoint);
  // The status code and the body.
  std::pair<int, std::string> Answer(bool scrape) const;

  EventLoop& loop_;
  const std::shared_ptr<const Sources> sources_;  // Tasks that outlive it do nothing.
  std::unique_ptr<httplib::Server> server_;
  std::atomic<bool> stopping_ = false;
  std::thread thread_;
};

}  // namespace beaver
