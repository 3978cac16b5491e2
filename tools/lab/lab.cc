#include "tools/lab/lab.h"

#include <sys/stat.h>

#include <algorithm>
#include <sstream>
#include <thread>

#include "common/address.h"
#include "tools/client/calibrate.h"
#include "tools/lab/apps.h"
#include "tools/lab/certificates.h"
#include "tools/lab/namespaces.h"
#include "tools/lab/network.h"

namespace beaver::lab {
namespace {

Status CheckRoot() { return geteuid() == 0 ? OkStatus() : Failure("the lab needs root"); }

Status CheckInstalled(const Spec& spec) {
  for (const Host& host : spec.Hosts()) {
    for (const Program& program : ProgramsOf(spec, host)) {
      if (!FindProgram(program.command.front())) {
        return Failure("{} is not installed", program.command.front());
      }
    }
  }
  return OkStatus();
}

Path FileOf(const Spec& spec, const Host& host, const Program& program, const char* extension) {
  return spec.Folder(host) / (program.name + extension);
}

std::optional<Process> RunningProcess(const Spec& spec, const Host& host, const Program& program) {
  Process process;
  std::istringstream(ReadFile(FileOf(spec, host, program, ".pid")).value_or("")) >> process.pid >>
      process.start_time;
  if (process.pid > 0 && process.Alive()) return process;
  return std::nullopt;
}

std::string LastLine(const Path& log) {
  std::string text = ReadFile(log).value_or("");
  if (text.ends_with('\n')) text.pop_back();
  return text.substr(text.rfind('\n') + 1);
}

bool Interrupted() {
  sigset_t pending;
  sigpending(&pending);
  return sigismember(&pending, SIGINT) == 1 || sigismember(&pending, SIGTERM) == 1;
}

Status ConnectToLoopback(uint16_t port) {
  const sockaddr_storage address = Endpoint{IpAddress::FromV4(0x7f000001), port}.ToSockaddr();
  const UniqueFd fd(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const timeval limit{.tv_usec = 200'000};  // The port may drop packets.
  setsockopt(fd.get(), SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
  if (connect(fd.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0) {
    return OkStatus();
  }
  return ErrnoError("TCP port {}", port);
}

}  // namespace

StatusOr<Lab> Lab::Up(const Spec& spec) {
  RETURN_IF_ERROR(spec.Check());
  RETURN_IF_ERROR(CheckRoot());
  RETURN_IF_ERROR(App::Of(spec).Check(spec));
  if (spec.standby && App::Of(spec).LogSource(spec, {}).empty())
    return Invalid(
        "--standby needs a log: --app redis-shards or redis-cluster, or --recorder for a program "
        "of your own");
  RETURN_IF_ERROR(CheckInstalled(spec));
  RETURN_IF_ERROR(MakeFolder(LabsFolder(), 0755));
  const bool name_taken = NamespaceExists(spec.Namespace({Host::Kind::kRouter}));
  if (name_taken || mkdir(spec.Folder().c_str(), 0755) != 0) {
    if (!name_taken && errno != EEXIST) {
      return ErrnoError("cannot create {}", spec.Folder().native());
    }
    return Failure("a lab named {} exists; take it down first, or choose another --name",
                   Quoted(spec.name));
  }
  Lab lab(spec);
  const Status status = lab.Create();
  if (status.ok()) return lab;
  lab.Down().IgnoreError();
  return status;
}

StatusOr<Lab> Lab::Open(const std::string& name, std::optional<Nanos> timeout) {
  RETURN_IF_ERROR(CheckRoot());
  ASSIGN_OR_RETURN(Spec spec, Spec::Load(name));
  spec.timeout = timeout.value_or(spec.timeout);
  return Lab(std::move(spec));
}

Status Lab::Create() {
  RETURN_IF_ERROR(spec_.Save());
  RETURN_IF_ERROR(BuildNetwork(spec_));
  RETURN_IF_ERROR(CreateSite());
  return spec_.standby ? Standby().CreateSite() : OkStatus();
}

Status Lab::CreateSite() {
  for (const Host& host : spec_.Hosts()) RETURN_IF_ERROR(WriteHostFiles(spec_, host));
  if (!spec_.insecure) RETURN_IF_ERROR(IssueCertificates(spec_));
  RETURN_IF_ERROR(Launch(spec_.Hosts()));
  RETURN_IF_ERROR(UpdateRoutes());
  if (spec_.NeedsCalibration()) RETURN_IF_ERROR(CalibrateTauMin());
  return AwaitJoined();
}

Status Lab::CalibrateTauMin() {
  const AdminClient admin(ControllerTarget());
  RETURN_IF_ERROR(Enter("client", [&]() -> Status {
    ASSIGN_OR_RETURN(const v1::Calibration result, Calibrate(admin, {*IpAddress::Parse(kVip)}));
    spec_.tau_min = Nanos(result.proposed_tau_min_ns());
    return OkStatus();
  }));
  RETURN_IF_ERROR(spec_.Save());
  const Host controller{Host::Kind::kController};
  for (const Host& host : spec_.Hosts(controller.kind))
    RETURN_IF_ERROR(WriteHostFiles(spec_, host));
  v1::ApplyConfigRequest request;
  ASSIGN_OR_RETURN(*request.mutable_yaml(), ReadFile(spec_.Folder(controller) / "services.yaml"));
  RETURN_IF_ERROR(admin.ApplyConfig(request).status());
  return AwaitReady(spec_.Hosts());
}

Status Lab::Down() const {
  std::vector<std::string> namespaces;
  std::vector<Process> processes;
  for (const Host& host : spec_.AllHosts()) {
    namespaces.push_back(spec_.Namespace(host));
    for (const Process& process : Processes(host)) processes.push_back(process);
  }
  do {  // Again, for any that were forked meanwhile.
    RETURN_IF_ERROR(EndProcesses(processes, SIGKILL));
    processes = ProcessesInNamespaces(namespaces);
  } while (!processes.empty());
  RETURN_IF_ERROR(RemoveNetwork(spec_));
  std::error_code error;
  std::filesystem::remove_all(spec_.Folder(), error);
  if (error) return SystemError(error.value(), "cannot remove " + spec_.Folder().native());
  if (std::getenv("BEAVER_LAB_DIR") == nullptr) rmdir(LabsFolder().c_str());  // If it is empty.
  return OkStatus();
}

Status Lab::Stop(const std::string& host, int signal) const {
  ASSIGN_OR_RETURN(const Host found, spec_.FindHost(host));
  if (IsElsewhere(found)) return Standby().Stop(host, signal);
  if (ProgramsOf(spec_, found).empty()) return Invalid("{} runs no program to stop", found.Name());
  RETURN_IF_ERROR(
      StopDaemon(found, signal));  // A backend leaves the pool before its service stops.
  if (found.kind == Host::Kind::kBackend && signal != SIGKILL) {
    Command detach = ProgramsOf(spec_, found).back().command;
    detach.emplace_back("detach");
    ASSIGN_OR_RETURN(detach, CommandOn(host, detach));
    RETURN_IF_ERROR(RunChecked(detach));
    if (FindApp(host).ok()) RETURN_IF_ERROR(StopApp(host));
  }
  return EndProcesses(Processes(found), signal);
}

Status Lab::StopDaemon(const Host& host, int signal) const {
  if (signal != SIGKILL) RETURN_IF_ERROR(UpdateRoutes(host.Name()));
  for (const Program& program : ProgramsOf(spec_, host)) {
    const std::optional<Process> process = RunningProcess(spec_, host, program);
    if (program.is_beaver && process) RETURN_IF_ERROR(EndProcesses({*process}, signal));
  }
  return UpdateRoutes();
}

Status Lab::Restart(const std::string& host, int signal) const {
  ASSIGN_OR_RETURN(const Host found, spec_.FindHost(host));
  if (IsElsewhere(found)) return Standby().Restart(host, signal);
  if (std::ranges::none_of(ProgramsOf(spec_, found), &Program::is_beaver)) {
    return Invalid("{} runs no daemon of Beaver's", found.Name());
  }
  RETURN_IF_ERROR(StopDaemon(found, signal));
  return Start(host);
}

Status Lab::Start(const std::string& host) const {
  ASSIGN_OR_RETURN(const Host found, spec_.FindHost(host));
  if (IsElsewhere(found)) return Standby().Start(host);
  if (spec_.standby && !found.standby) RETURN_IF_ERROR(SetPlugged(spec_, {found}, true));
  if (found.kind == Host::Kind::kSlb && !IsRunning(found)) {
    // A killed AF_XDP driver leaves its program behind.
    RETURN_IF_ERROR(RunChecked(
        {"ip", "-n", spec_.Namespace(found), "link", "set", kDataInterface, "xdp", "off"}));
  }
  RETURN_IF_ERROR(Launch({found}));
  return UpdateRoutes();
}

// The kernel would still deliver what a killed agent had written, which no real disaster does.
Status Lab::Disaster() const {
  if (!spec_.standby) return Failure("the lab has no standby site; bring it up with --standby");
  std::vector<Process> processes;
  for (const Host& host : spec_.Hosts()) {
    if (host.kind != Host::Kind::kRouter)
      std::ranges::copy(Processes(host), std::back_inserter(processes));
  }
  for (const Process& process : processes) kill(process.pid, SIGSTOP);
  const Status unplugged = SetPlugged(spec_, spec_.Hosts(), false);
  RETURN_IF_ERROR(EndProcesses(processes, SIGKILL));
  RETURN_IF_ERROR(unplugged);
  return UpdateRoutes();
}

Status Lab::Launch(const std::vector<Host>& hosts) const {
  std::vector<Readiness> starting;
  for (const Host& host : hosts) RETURN_IF_ERROR(LaunchPrograms(host, starting));
  return AwaitReady(hosts, std::move(starting));
}

Status Lab::LaunchPrograms(const Host& host, std::vector<Readiness>& starting) const {
  for (const Program& program : ProgramsOf(spec_, host)) {
    RETURN_IF_ERROR(LaunchProgram(host, program, starting));
  }
  return OkStatus();
}

Status Lab::LaunchProgram(const Host& host, const Program& program,
                          std::vector<Readiness>& starting) const {
  if (RunningProcess(spec_, host, program)) return OkStatus();
  // These join the variables that CommandOn gives to env.
  Command command = {"RUNTIME_DIRECTORY=" + spec_.Folder(host).native()};  // For DPDK.
  if (program.is_beaver) {
    const Path socket = spec_.Folder(host) / "ready.sock";
    ASSIGN_OR_RETURN(Readiness readiness, Readiness::Listen(socket, host.Name()));
    starting.push_back(std::move(readiness));
    command.push_back("NOTIFY_SOCKET=" + socket.native());
  }
  command.insert(command.end(), program.command.begin(), program.command.end());
  ASSIGN_OR_RETURN(command, CommandOn(host.Name(), command));
  ASSIGN_OR_RETURN(const Process process,
                   Process::Start(command, FileOf(spec_, host, program, ".log")));
  RETURN_IF_ERROR(WriteFile(FileOf(spec_, host, program, ".pid"),
                            fmt::format("{} {}\n", process.pid, process.start_time)));
  return OkStatus();
}

StatusOr<std::pair<Host, Program>> Lab::FindApp(const std::string& host) const {
  ASSIGN_OR_RETURN(const Host found, spec_.FindHost(host));
  const std::optional<Program> server = App::Of(spec_).Server(spec_, found);
  if (found.kind != Host::Kind::kBackend || !server) return Invalid("{} runs no app", found.Name());
  return std::pair(found, *server);
}

Status Lab::StopApp(const std::string& host) const {
  ASSIGN_OR_RETURN(const auto app, FindApp(host));
  const std::optional<Process> process = RunningProcess(spec_, app.first, app.second);
  return process ? EndProcesses({*process}, app.second.stop_signal) : OkStatus();
}

Status Lab::StartApp(const std::string& host) const {
  ASSIGN_OR_RETURN(const auto app, FindApp(host));
  std::vector<Readiness> none;
  return LaunchProgram(app.first, app.second, none);
}

Status Lab::WipeApp(const std::string& host) const {
  ASSIGN_OR_RETURN(const auto app, FindApp(host));
  RETURN_IF_ERROR(StopApp(host));
  RETURN_IF_ERROR(App::Of(spec_).Reset(spec_.SiteOf(app.first), app.first));
  RETURN_IF_ERROR(StartApp(host));
  Status listening;
  WaitUntil([&] { return (listening = CheckListening({app.first})).ok(); }, spec_.timeout);
  return listening;
}

Status Lab::CheckViewsFormed() const {
  ASSIGN_OR_RETURN(const v1::FleetLimits limits, AdminClient(ControllerTarget()).GetLimits());
  for (const v1::TeamStatus& team : limits.teams()) {
    const uint32_t all = team.backends() ? spec_.backends : spec_.slbs;
    if (std::ranges::count(team.limiters(), all, &v1::LimiterStatus::view_size) != all)
      return Failure("the limiters are not yet in one view");
  }
  return OkStatus();
}

// A program of the user's own has not been started yet.
Status Lab::CheckShipping() const {
  if (!App::Of(spec_).Server(spec_, {Host::Kind::kBackend})) return OkStatus();
  ASSIGN_OR_RETURN(const v1::StandbyStatus status, AdminClient(ControllerTarget()).GetStandby());
  for (const v1::SiteStatus::Shard& shard : status.groups(0).shards()) {
    if (shard.applied() == 0)
      return Failure("{} has applied no cut. {}", shard.backend(), shard.problem());
  }
  return OkStatus();
}

Status Lab::AwaitJoined() const {
  Status joined;
  const auto done = [&] {
    joined = App::Of(spec_).CheckJoined(spec_);
    if (joined.ok() && !spec_.limits.empty()) joined = CheckViewsFormed();
    if (joined.ok() && spec_.at_standby) joined = CheckShipping();
    if (!joined.ok()) std::this_thread::sleep_for(100ms);  // Each look starts programs.
    return joined.ok() || Interrupted();
  };
  if (WaitUntil(done, spec_.timeout)) return joined;
  return Failure("not ready after {} (see --timeout): {}", FormatDuration(spec_.timeout),
                 Message(joined));
}

// The other checks pass over a host that has ended, so the one for that comes last.
Status Lab::AwaitReady(const std::vector<Host>& hosts, std::vector<Readiness> starting) const {
  Status fatal;
  Status waiting;
  const bool ready = WaitUntil(
      [&] {
        waiting = OkStatus();
        for (Readiness& daemon : starting) waiting.Update(daemon.Check());
        if (waiting.ok()) waiting = CheckListening(hosts);
        if (waiting.ok()) waiting = CheckFleet(hosts);
        if (waiting.ok()) waiting = CheckForwarding(hosts);
        fatal = Interrupted() ? Failure("interrupted") : CheckRunning(hosts);
        return !fatal.ok() || waiting.ok();
      },
      spec_.timeout);
  if (ready) return fatal;
  return Failure("not ready after {} (see --timeout): {}", FormatDuration(spec_.timeout),
                 Message(waiting));
}

Status Lab::CheckRunning(const std::vector<Host>& hosts) const {
  for (const Host& host : hosts) {
    for (const Program& program : ProgramsOf(spec_, host)) {
      if (RunningProcess(spec_, host, program)) continue;
      return Failure("{} on {} has ended: {}", program.name, host.Name(),
                     LastLine(FileOf(spec_, host, program, ".log")));
    }
  }
  return OkStatus();
}

Status Lab::CheckListening(const std::vector<Host>& hosts) const {
  for (const Host& host : hosts) {
    for (const Program& program : ProgramsOf(spec_, host)) {
      if (program.tcp_port == 0) continue;
      RETURN_IF_ERROR(Enter(host.Name(), [&] { return ConnectToLoopback(program.tcp_port); }));
    }
  }
  return OkStatus();
}

// Every member that runs must have confirmed the current plan, and `hosts` must be healthy.
Status Lab::CheckFleet(const std::vector<Host>& hosts) const {
  if (!CanBeLed()) return OkStatus();
  ASSIGN_OR_RETURN(const v1::FleetStatus fleet, AdminClient(ControllerTarget()).GetStatus());
  for (const Host& host : spec_.Hosts(Host::Kind::kController)) {
    if (spec_.controllers > 1 && IsRunning(host) &&
        std::ranges::count(fleet.controllers(), host.Name(), &v1::ControllerStatus::name) == 0) {
      return Failure("{} has not joined the election", host.Name());
    }
  }
  std::map<std::string, v1::MemberStatus> members;
  for (const v1::MemberStatus& slb : fleet.slbs()) members[slb.name()] = slb;
  for (const v1::MemberStatus& backend : fleet.backends()) members[backend.name()] = backend;
  for (const Host& host : spec_.Hosts()) {
    if ((host.kind != Host::Kind::kSlb && host.kind != Host::Kind::kBackend) || !IsRunning(host)) {
      continue;
    }
    const v1::MemberStatus& member = members[host.Name()];
    if (member.state() != v1::MEMBER_STATE_UP && member.state() != v1::MEMBER_STATE_UNASSIGNED) {
      return Failure("{} has not joined. {}", host.Name(), member.problem());
    }
    const bool awaited = std::ranges::count(hosts, host.Name(), &Host::Name) != 0;
    if (awaited && !member.health().empty()) return Failure("{}: {}", host.Name(), member.health());
  }
  return OkStatus();
}

// With no controller, each daemon must say itself that it runs on its last good configuration.
Status Lab::CheckForwarding(const std::vector<Host>& hosts) const {
  for (const Host& host : hosts) {
    const bool slb = host.kind == Host::Kind::kSlb;
    if (slb && spec_.bgp) RETURN_IF_ERROR(CheckVipsRouted(spec_, host));
    if ((!slb && host.kind != Host::Kind::kBackend) || CanBeLed()) continue;
    std::error_code ignored;
    if (!std::filesystem::exists(spec_.Folder(host) / "state" / (host.Name() + ".assignment"),
                                 ignored))
      continue;
    ASSIGN_OR_RETURN(
        const Command ask,
        CommandOn(host.Name(), {"curl", "-sSf", "--max-time", "2",
                                fmt::format("http://127.0.0.1:{}/healthz", slb ? 7431 : 7432)}));
    RETURN_IF_ERROR(RunChecked(ask));
  }
  return OkStatus();
}

std::vector<Process> Lab::Processes(const Host& host) const {
  std::vector<Process> processes;
  for (const Program& program : ProgramsOf(spec_, host)) {
    if (const auto process = RunningProcess(spec_, host, program)) processes.push_back(*process);
  }
  return processes;
}

bool Lab::IsRunning(const Host& host) const { return CheckRunning({host}).ok(); }

bool Lab::CanBeLed() const {
  return CheckRunning(spec_.Hosts(Host::Kind::kEtcd)).ok() &&
         std::ranges::any_of(spec_.Hosts(Host::Kind::kController),
                             std::bind_front(&Lab::IsRunning, this));
}

Status Lab::UpdateRoutes(const std::string& without) const {
  std::vector<Host> slbs = spec_.Hosts(Host::Kind::kSlb);
  std::erase_if(slbs, [&](const Host& slb) { return slb.Name() == without || !IsRunning(slb); });
  return RouteVips(spec_, slbs);
}

StatusOr<Command> Lab::CommandOn(const std::string& host, const Command& command) const {
  ASSIGN_OR_RETURN(const Host found, spec_.FindHost(host));
  Command full = {"ip",
                  "netns",
                  "exec",
                  spec_.Namespace(found),
                  "env",
                  fmt::format("PATH={}:{}", spec_.programs.native(), SearchPath()),
                  "BEAVER_CONTROLLER=" + ControllerSockets(spec_.SiteOf(found)),
                  "BEAVER_SOCKET=" + (spec_.Folder(found) / "run/backend.sock").native(),
                  "no_proxy=*"};
  full.insert(full.end(), command.begin(), command.end());
  return full;
}

Status Lab::Enter(const std::string& host, const std::function<Status()>& task) const {
  ASSIGN_OR_RETURN(const Host found, spec_.FindHost(host));
  return InNamespace(spec_.Namespace(found), task);
}

std::string Lab::ControllerTarget() const { return ControllerSockets(spec_); }

Nanos TrueGap(const v1::Snapshot& snapshot) {
  Nanos first = Nanos::max();
  Nanos last = Nanos::min();
  for (const v1::SlbResult& slb : snapshot.slbs()) {
    const Nanos offset = Host{Host::Kind::kSlb, std::stoi(slb.name().substr(3))}.ClockOffset();
    first = std::min(first, Nanos(slb.own_earliest_ns()) - offset);
    last = std::max(last, Nanos(slb.own_latest_ns()) - offset);
  }
  return last - first;
}

}  // namespace beaver::lab
