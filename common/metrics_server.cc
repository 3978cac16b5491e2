#include "common/metrics_server.h"

#include <civetweb.h>
#include <spdlog/spdlog.h>

#include "common/metrics.h"

namespace beaver {
namespace {

constexpr Nanos kLoopPatience = 3s;

int Reply(mg_connection* connection, int code, const std::string& body) {
  mg_printf(connection,
            "HTTP/1.1 %d %s\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
            "Content-Length: %zu\r\nConnection: close\r\n\r\n",
            code, mg_get_response_code_text(connection, code), body.size());
  if (std::string_view(mg_get_request_info(connection)->request_method) != "HEAD") {
    mg_write(connection, body.data(), body.size());
  }
  return code;
}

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

MetricsServer::~MetricsServer() { mg_stop(server_); }

Status MetricsServer::Listen(const Endpoint& endpoint) {
  RETURN_IF_ERROR(CheckTcpPortFree(endpoint));
  const std::string address = endpoint.ToString();
  std::array<const char*, 7> options = {"listening_ports",    address.c_str(), "num_threads", "3",
                                        "request_timeout_ms", "5000",          nullptr};
  mg_callbacks callbacks{};
  callbacks.begin_request = [](mg_connection* connection) {
    return static_cast<const MetricsServer*>(mg_get_request_info(connection)->user_data)
        ->Answer(connection);
  };
  server_ = mg_start(&callbacks, this, options.data());
  return server_ != nullptr ? OkStatus() : Failure("cannot serve metrics on {}", address);
}

int MetricsServer::Answer(mg_connection* connection) const {
  const char* uri = mg_get_request_info(connection)->local_uri;
  const std::string_view path = uri != nullptr ? uri : "";
  const bool scrape = path == "/metrics";
  if (!scrape && path != "/healthz") return Reply(connection, 404, "try /metrics or /healthz\n");

  const auto promise = std::make_shared<std::promise<std::pair<Status, Metrics>>>();
  auto future = promise->get_future();
  loop_.Post([promise, scrape, weak = std::weak_ptr(sources_)] {
    const auto sources = weak.lock();
    if (!sources) return;
    Metrics metrics;
    if (scrape) sources->collect(metrics);
    promise->set_value({sources->health(), std::move(metrics)});
  });
  if (future.wait_for(kLoopPatience) != std::future_status::ready) {
    return Reply(connection, 503, "the daemon's main loop does not answer\n");
  }
  auto [health, metrics] = future.get();
  if (!scrape) {
    return Reply(connection, health.ok() ? 200 : 503,
                 (health.ok() ? "ok" : Message(health)) + "\n");
  }
  metrics.AddGauge({"healthy", "Whether /healthz would say ok."}, {}, health.ok() ? 1 : 0);
  metrics.AddGauge({"build_info", "The release."}, {{"version", BEAVER_VERSION}}, 1);
  return Reply(connection, 200, metrics.ToString());
}

}  // namespace beaver
