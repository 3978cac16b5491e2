#include "common/metrics_server.h"

#include <httplib.h>
#include <spdlog/spdlog.h>

#include "common/metrics.h"

namespace beaver {
namespace {

constexpr Nanos kLoopPatience = 3s;

}  // namespace

MetricsSettings MetricsSettings::Read(const YamlValue& root, uint16_t default_port) {
  const auto value = root.Find("metrics");
  if (!value) return {Endpoint{IpAddress::FromV4(0x7f000001), default_port}};
  if (value->String() == "off") return {};
  return {value->Parse(Endpoint::Parse), true};
}

StatusOr<std::unique_ptr<MetricsServer>> MetricsServer::Start(const MetricsSettings& settings,
                                                              EventLoop& loop, Sources sources) {
  if (!settings.listen) return nullptr;
  std::unique_ptr<MetricsServer> server(new MetricsServer(loop, std::move(sources)));
  const Status status = server->Listen(*settings.listen);
  if (status.ok()) return server;
  if (settings.stated) return status;
  spdlog::warn("no metrics: {}", Message(status));
  return nullptr;
}

MetricsServer::MetricsServer(EventLoop& loop, Sources sources)
    : loop_(loop),
      sources_(std::make_shared<Sources>(std::move(sources))),
      server_(std::make_unique<httplib::Server>()) {}

MetricsServer::~MetricsServer() {
  stopping_ = true;
  server_->stop();
  if (thread_.joinable()) thread_.join();
}

Status MetricsServer::Listen(const Endpoint& endpoint) {
  server_->new_task_queue = [] { return new httplib::ThreadPool(3); };
  server_->set_keep_alive_max_count(1)
      .set_keep_alive_timeout(1)
      .set_read_timeout(1s)
      .set_payload_max_length(0);
  server_->set_socket_options([](int fd) {  // The default would share the port with another daemon.
    const int on = 1;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  });
  for (const bool scrape : {true, false}) {
    server_->Get(scrape ? "/metrics" : "/healthz",
                 [this, scrape](const httplib::Request&, httplib::Response& response) {
                   const auto [code, body] = Answer(scrape);
                   response.status = code;
                   response.set_content(body, "text/plain; version=0.0.4; charset=utf-8");
                 });
  }
  RETURN_IF_ERROR(CheckTcpPortFree(endpoint));
  if (!server_->bind_to_port(endpoint.address.ToString(), endpoint.port)) {
    return Failure("cannot serve metrics on {}", endpoint.ToString());
  }
  thread_ = std::thread([this] { server_->listen_after_bind(); });
  while (!server_->is_running()) std::this_thread::sleep_for(100us);  // Or stop would do nothing.
  return OkStatus();
}

std::pair<int, std::string> MetricsServer::Answer(bool scrape) const {
  const auto promise = std::make_shared<std::promise<std::pair<Status, Metrics>>>();
  auto future = promise->get_future();
  loop_.Post([promise, scrape, weak = std::weak_ptr(sources_)] {
    const auto sources = weak.lock();
    if (!sources) return;
    Metrics metrics;
    if (scrape) sources->collect(metrics);
    promise->set_value({sources->health(), std::move(metrics)});
  });
  for (const auto end = SteadyClock::now() + kLoopPatience;
       future.wait_for(10ms) != std::future_status::ready;) {
    if (stopping_ || SteadyClock::now() > end)
      return {503, "the daemon's main loop does not answer\n"};
  }
  auto [health, metrics] = future.get();
  if (!scrape) return {health.ok() ? 200 : 503, (health.ok() ? "ok" : Message(health)) + "\n"};
  metrics.AddGauge({"healthy", "Whether /healthz would say ok."}, {}, health.ok() ? 1 : 0);
  metrics.AddGauge({"build_info", "The release."}, {{"version", BEAVER_VERSION}}, 1);
  return {200, metrics.ToString()};
}

}  // namespace beaver
