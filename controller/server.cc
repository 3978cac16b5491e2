#include "controller/server.h"

#include <grpcpp/server_builder.h>
#include <spdlog/spdlog.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <condition_variable>
#include <thread>

#include "common/daemon.h"
#include "controller/admin_service.h"
#include "controller/membership_service.h"

namespace beaver::controller {
namespace {

// "auto" takes the best that works. Any other setting must work.
Status SetUpTimestamps(const Settings& settings, UdpSocket& socket, Findings& findings) {
  const auto advise = [&](const std::string& why, const std::string& remedy) {
    AddFinding(findings, v1::SEVERITY_ADVICE, "timestamps",
               "with no hardware timestamps the window is wider: " + why, remedy)
        .set_host("controller");
  };
  const TimestampSetting wanted = settings.timestamps;
  if (wanted == TimestampSetting::kClock || wanted == TimestampSetting::kSoftware) {
    advise("they are turned off", "set timestamps to auto in controller.yaml");
  }
  if (wanted == TimestampSetting::kClock) return OkStatus();
  if (wanted != TimestampSetting::kSoftware) {
    const std::string interface =
        settings.interface.empty() ? InterfaceWith(settings.listen.address) : settings.interface;
    const Status hardware = interface.empty()
                                ? Failure("set \"interface\", or listen on one address")
                                : socket.UseHardwareStamps(interface);
    if (hardware.ok()) return OkStatus();
    if (wanted == TimestampSetting::kHardware) {
      return Failure("timestamps: hardware: {}", Message(hardware));
    }
    advise(Message(hardware),
           "set interface in controller.yaml to a NIC for which \"ethtool -T\" lists "
           "hardware-transmit and hardware-receive");
  }
  const Status software = socket.UseSoftwareStamps();
  return wanted == TimestampSetting::kSoftware ? software : OkStatus();
}

// Each member holds a descriptor.
void RaiseDescriptorLimit() {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

StatusOr<std::unique_ptr<grpc::Server>> StartGrpc(const Settings& settings,
                                                  std::initializer_list<grpc::Service*> services) {
  QuietGrpc();
  grpc::ServerBuilder builder;
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, int{kKeepaliveInterval.count()});
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, int{kKeepaliveTimeout.count()});
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0);
  builder.SetMaxReceiveMessageSize(kMaxRequestBytes);
  builder.AddListeningPort(settings.listen.ToString(), grpc::InsecureServerCredentials());
  builder.AddListeningPort("unix:" + settings.socket.native(), grpc::InsecureServerCredentials());
  for (grpc::Service* service : services) builder.RegisterService(service);
  std::unique_ptr<grpc::Server> server = builder.BuildAndStart();
  if (!server) return Failure("cannot listen on the socket {}", settings.socket.native());
  chmod(settings.socket.c_str(), 0660);
  return server;
}

// On a thread of its own, since deleting a large file can take a while.
void ExpireEveryMinute(const std::stop_token& stop, Store& store) {
  std::mutex mutex;
  std::unique_lock lock(mutex);
  while (!stop.stop_requested()) {
    if (const Status status = store.Expire(std::chrono::system_clock::now()); !status.ok()) {
      spdlog::error("cannot delete old snapshots: {}", Message(status));
    }
    std::condition_variable_any().wait_for(lock, stop, 1min, [] { return false; });
  }
}

// Calls in progress need the loop in order to end, so it runs on while another thread waits.
void ShutDown(grpc::Server& server, EventLoop& loop) {
  bool done = false;
  std::thread waiter([&] {
    server.Shutdown(std::chrono::system_clock::now() + 100ms);
    loop.Post([&] { done = true; });
    loop.Stop();
  });
  while (!done) loop.Run();
  waiter.join();
}

}  // namespace

Status RunController(const Settings& settings) {
  Daemon daemon;
  EventLoop& loop = daemon.loop();
  RaiseDescriptorLimit();
  ASSIGN_OR_RETURN(UdpSocket socket, UdpSocket::Bind(settings.listen));
  RETURN_IF_ERROR(CheckTcpPortFree(settings.listen));
  Findings findings;
  RETURN_IF_ERROR(SetUpTimestamps(settings, socket, findings));
  RETURN_IF_ERROR(MakeFolder(settings.socket.parent_path(), 0755));
  umask(0077);
  // gRPC would take over the socket of a controller that is running.
  ASSIGN_OR_RETURN(const UniqueFd socket_lock, LockFile(settings.socket.native() + ".lock"));
  ASSIGN_OR_RETURN(const auto store, Store::Open(settings.store, settings.retention));

  Fleet fleet(*store, ControllerClock::now());
  Configuration configuration(settings.services, *store, fleet);
  RETURN_IF_ERROR(configuration.Start());
  Hub hub(loop, fleet, std::move(socket), findings);
  daemon.OnReload([&] {
    if (const Status status = configuration.Reload(); !status.ok()) {
      spdlog::error("keeping the running configuration: {}", Message(status));
    } else {
      spdlog::info("reloaded {}", settings.services.native());
    }
    hub.Poll();
  });
  ASSIGN_OR_RETURN(const auto metrics,
                   MetricsServer::Start(settings.metrics, loop,
                                        {std::bind_front(&Hub::Collect, &hub), OkStatus}));
  MembershipService membership(loop, hub, *store);
  AdminService admin(loop, hub, configuration, *store);
  ASSIGN_OR_RETURN(const auto server, StartGrpc(settings, {&membership, &admin}));
  spdlog::info("listening on {} and {}", settings.listen.ToString(), settings.socket.native());

  const std::jthread janitor(ExpireEveryMinute, std::ref(*store));

  // Not a real-time priority: a watch can keep this thread busy, and it must not starve the others.
  setpriority(PRIO_PROCESS, gettid(), -10);
  loop.Run();
  hub.Freeze();
  ShutDown(*server, loop);
  return OkStatus();
}

}  // namespace beaver::controller
