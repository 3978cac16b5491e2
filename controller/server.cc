#include "controller/server.h"

#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/health_check_service_interface.h>
#include <grpcpp/server_builder.h>
#include <spdlog/spdlog.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <thread>

#include "common/daemon.h"
#include "common/rpc/tls_finding.h"
#include "common/supervision.h"
#include "controller/api/admin_front.h"
#include "controller/api/introduction_service.h"
#include "controller/api/membership_service.h"
#include "controller/api/peer_service.h"
#include "controller/cluster/leadership_driver.h"
#include "controller/cluster/peer_watch.h"
#include "controller/limits/slb_roll.h"
#include "controller/runtime/fleet_metrics.h"
#include "controller/runtime/store_watch.h"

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
           "hardware-transmit, and the receive filter \"all\"");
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

StatusOr<std::unique_ptr<grpc::Server>> StartGrpc(
    const Settings& settings, const std::shared_ptr<grpc::ServerCredentials>& tcp,
    const std::vector<grpc::Service*>& services) {
  SetUpGrpc();
  grpc::EnableDefaultHealthCheckService(true);
  grpc::reflection::InitProtoReflectionServerBuilderPlugin();
  grpc::ServerBuilder builder;
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, int{kKeepaliveInterval.count()});
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, int{kKeepaliveTimeout.count()});
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0);
  builder.SetMaxReceiveMessageSize(kMaxRequestBytes);
  builder.AddListeningPort(settings.listen.ToString(), tcp);
  builder.AddListeningPort("unix:" + settings.socket.native(), grpc::InsecureServerCredentials());
  for (grpc::Service* service : services) builder.RegisterService(service);
  std::unique_ptr<grpc::Server> server = builder.BuildAndStart();
  if (!server) return Failure("cannot listen on the socket {}", settings.socket.native());
  chmod(settings.socket.c_str(), 0660);
  return server;
}

void ExpireSnapshots(SnapshotStore& store) {
  if (const Status status = store.Expire(std::chrono::system_clock::now()); !status.ok()) {
    spdlog::error("cannot delete old snapshots: {}", Message(status));
  }
}

void CollectMetrics(const Runtime& runtime, Metrics& metrics) {
  const bool leads = runtime.driver.leads();
  metrics.AddGauge({"controller_leader", "Whether this controller leads, as a single one does."},
                   {}, leads ? 1 : 0);
  v1::FleetStatus status = leads ? runtime.driver.fleet().Describe() : v1::FleetStatus();
  runtime.driver.drops().AddTo(*status.mutable_counters(), true);
  AddFleetMetrics(status, runtime.requests.counts_by_group(), metrics);
  if (leads) AddSiteMetrics(runtime.driver.DescribeSites(), metrics);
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

// What a controller has only if it is one of several.
struct Cluster {
  Cluster(std::unique_ptr<EtcdClient> client, const Settings& settings, Store& local,
          std::shared_ptr<CredentialsFile> credentials)
      : etcd(std::move(client)),
        election(*etcd, settings.name, settings.advertise),
        peers(&election, std::move(credentials)),
        exchange(local, peers),
        store(*etcd, election, local, exchange),
        memory(local.folder->peers()),
        catalog(*etcd, local.snapshots, memory, settings.name) {}

  Status Health() {
    RETURN_IF_ERROR(election.Problem());
    return out_of_space ? Failure("{}", kEtcdOutOfSpace) : OkStatus();
  }

  // Of the other controllers too that etcd no longer lists, or cannot.
  std::map<std::string, std::string> Addresses() const {
    std::map<std::string, std::string> addresses = memory.Addresses();
    for (const v1::ControllerStatus& peer : peers.All()) addresses[peer.name()] = peer.address();
    return addresses;
  }

  void Examine(Findings& findings) const {
    watch.Examine(findings);
    if (!out_of_space) return;
    AddFinding(
        findings, v1::SEVERITY_PROBLEM, "etcd",
        fmt::format("{}, so nothing can be changed, and a controller that restarts cannot join",
                    kEtcdOutOfSpace),
        "run \"etcdctl compact\", \"etcdctl defrag\" and \"etcdctl alarm disarm\"");
  }

  std::unique_ptr<EtcdClient> etcd;
  Election election;
  Peers peers;
  StateExchange exchange;
  SharedStore store;
  PeerMemory memory;
  SnapshotCatalog catalog;
  PeerWatch watch{peers, memory};
  std::atomic<bool> out_of_space = false;
  PeriodicThread alarm_reader{
      1s, [this] { out_of_space = election.Problem().ok() && etcd->IsOutOfSpace(); }};
};

// What it has taken hold of before it serves.
struct Holdings {
  std::shared_ptr<CredentialsFile> credentials;
  Findings findings;
  UniqueFd socket_lock;
  std::unique_ptr<Store> store;
  std::optional<StoreWatch> store_watch;
  std::unique_ptr<Cluster> cluster;
  std::unique_ptr<MembershipServer> limits;

  Status Health() const {
    if (cluster) RETURN_IF_ERROR(cluster->Health());
    return store_watch->Health();
  }

  void Examine(Findings& all) const {
    all.MergeFrom(findings);
    store_watch->Examine(all);
    limits->Examine(all);
    if (cluster) cluster->Examine(all);
  }

  void Collect(Metrics& metrics) const {
    store_watch->Collect(metrics);
    limits->Collect(metrics);
    AddExpiryMetric(metrics, credentials.get());
    if (cluster) AddExpiryMetric(metrics, cluster->etcd->credentials(), "etcd");
  }
};

Status Acquire(const Settings& settings, bool insecure, UdpSocket& socket, Holdings& held) {
  RETURN_IF_ERROR(CheckTcpPortFree(settings.listen));
  RETURN_IF_ERROR(SetUpTimestamps(settings, socket, held.findings));
  RETURN_IF_ERROR(MakeFolder(settings.socket.parent_path(), 0755));
  umask(0077);
  // gRPC would take over the socket of a controller that is running.
  ASSIGN_OR_RETURN(held.socket_lock, LockFile(settings.socket.native() + ".lock"));
  ASSIGN_OR_RETURN(held.store, Store::Open(settings.store, settings.retention));
  held.store_watch.emplace(held.store->snapshots);
  held.limits = std::make_unique<MembershipServer>(MembershipServer::Options{
      settings.name, {settings.listen.address, settings.limit_port}, held.credentials, [&held] {
        return held.cluster ? held.cluster->Addresses() : std::map<std::string, std::string>();
      }});
  if (!settings.etcd) return OkStatus();
  SetUpGrpc();
  ASSIGN_OR_RETURN(auto etcd, EtcdClient::Open(*settings.etcd, insecure));
  held.cluster =
      std::make_unique<Cluster>(std::move(etcd), settings, *held.store, held.credentials);
  return OkStatus();
}

void ReloadServices(const Settings& settings, Runtime& runtime) {
  if (!runtime.driver.serving().ok()) {
    return spdlog::info("only the leader reads {}", settings.services.native());
  }
  runtime.store_loop().Post([&] {
    if (const Status status = runtime.configuration.Reload(); !status.ok()) {
      spdlog::error("keeping the running configuration: {}", Message(status));
    } else {
      spdlog::info("reloaded {}", settings.services.native());
    }
  });
}

}  // namespace

Status RunController(const Settings& settings, bool insecure) {
  Daemon daemon;
  EventLoop& loop = daemon.loop();
  RaiseDescriptorLimit();
  Holdings held;
  ASSIGN_OR_RETURN(held.credentials,
                   OpenOwnCredentials(settings.tls, {Role::kController, settings.name}, insecure,
                                      settings.listen.ToString()));
  if (held.credentials) held.credentials->ReadInBackground();
  ASSIGN_OR_RETURN(UdpSocket socket, UdpSocket::Bind(settings.listen));
  RETURN_IF_ERROR(Acquire(settings, insecure, socket, held));
  Store& store = *held.store;
  Election* election = held.cluster ? &held.cluster->election : nullptr;
  IdStore& ids = held.cluster ? static_cast<IdStore&>(held.cluster->store) : store.ids;
  ConfigStore& config =
      held.cluster ? static_cast<ConfigStore&>(held.cluster->store) : store.config;

  Runtime runtime(loop, std::move(socket), settings.services, ids, config);
  std::optional<LeadershipDriver> leadership;
  if (held.cluster) {
    leadership.emplace(runtime, *election, held.cluster->store);
  } else {
    RETURN_IF_ERROR(runtime.store_loop().Call([&] { return runtime.configuration.Start(); }));
  }
  daemon.OnReload([&] { ReloadServices(settings, runtime); });
  const auto collect = [&](Metrics& metrics) {
    CollectMetrics(runtime, metrics);
    held.Collect(metrics);
  };
  ASSIGN_OR_RETURN(const auto metrics,
                   MetricsServer::Start(settings.metrics, loop,
                                        {collect, std::bind_front(&Holdings::Health, &held)}));
  const Peers peers(election, held.credentials);
  SnapshotCatalog* catalog = held.cluster ? &held.cluster->catalog : nullptr;
  const SnapshotFinder finder(store.snapshots, peers, catalog);
  SnapshotKeeper keeper(store.snapshots, peers, catalog, settings.copies);
  MembershipService membership(runtime, store.snapshots, finder, held.credentials.get());
  AdminService admin(runtime, store.snapshots, finder, keeper, peers, {*held.limits, store.config},
                     held.credentials.get(), std::bind_front(&Holdings::Examine, &held));
  AdminFront front(admin, peers, held.credentials.get());
  IntroductionService introductions(*held.limits, store.config, held.credentials.get());
  const SlbRoll slb_roll(runtime, *held.limits);
  std::vector<grpc::Service*> services = {&membership, &front, &introductions};
  std::optional<PeerService> peer_service;
  if (held.cluster) {
    services.push_back(&peer_service.emplace(held.cluster->exchange, store.snapshots, *catalog,
                                             held.credentials.get(), [&](Findings& findings) {
                                               held.store_watch->Examine(findings);
                                               keeper.Examine(findings);
                                               held.limits->Examine(findings);
                                               AddTlsFinding(findings, held.credentials.get());
                                             }));
  }
  const auto tcp =
      held.credentials ? ServeTls(held.credentials) : grpc::InsecureServerCredentials();
  ASSIGN_OR_RETURN(const auto server, StartGrpc(settings, tcp, services));
  spdlog::info("listening on {} and {}", settings.listen.ToString(), settings.socket.native());
  const PeriodicThread janitor(1min, [&] { ExpireSnapshots(store.snapshots); });

  // Not a real-time priority: a watch can keep this thread busy, and it must not starve the others.
  setpriority(PRIO_PROCESS, gettid(), -10);
  const Supervision supervision(loop);
  loop.Run();
  Supervision::SayStopping();
  const char* stopping = "the controller is stopping";
  runtime.driver.Freeze(held.cluster ? Failover(stopping) : absl::UnavailableError(stopping));
  if (election != nullptr) election->Withdraw();
  ShutDown(*server, loop);
  return OkStatus();
}

}  // namespace beaver::controller
