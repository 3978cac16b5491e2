#include "tests/e2e/lab_fixture.h"

#include <absl/strings/str_split.h>
#include <fmt/ranges.h>

#include <nlohmann/json.hpp>

#include "common/model/names.h"
#include "common/model/services_file.h"

namespace beaver::test {

namespace {

std::string Replaced(std::string text, const std::string& old_text, const std::string& new_text) {
  const size_t at = text.find(old_text);
  if (at == std::string::npos) Must(Failure("no {} in:\n{}", Quoted(old_text), text));
  return text.replace(at, old_text.size(), new_text);
}

// The tests can try another build's programs, such as those with a sanitizer.
Path TestedBuild() {
  const char* other = std::getenv("BEAVER_TESTED_BUILD");
  return other != nullptr ? other : BEAVER_BUILD;
}

// A sanitizer looks for leaks only at a clean exit, and SIGKILL could cut a report short.
void StopDaemonsCleanly(const lab::Lab& lab) {
  using enum lab::Host::Kind;
  for (const lab::Host::Kind kind : {kBackend, kSlb, kController}) {
    std::vector<lab::Process> processes;
    for (const lab::Host& host : lab.spec().Hosts(kind)) {
      std::ranges::copy(lab.Processes(host), std::back_inserter(processes));
    }
    for (const lab::Process& process : processes) {
      process.Signal(SIGCONT);
      process.Signal(SIGTERM);
    }
    const auto ended = [&] { return std::ranges::none_of(processes, &lab::Process::Alive); };
    EXPECT_TRUE(lab::WaitUntil(ended, 30s)) << "a program outlived SIGTERM";
  }
}

bool AllSlbsUp(const v1::FleetStatus& fleet) {
  return std::ranges::count(fleet.slbs(), v1::MEMBER_STATE_UP, &v1::MemberStatus::state) ==
         fleet.slbs_size();
}

}  // namespace

Path Program(const std::string& name) { return TestedBuild() / "bin" / name; }

Path TestProgram(const std::string& name) { return TestedBuild() / "test-bin" / name; }

void Await(const std::string& what, const std::function<bool()>& condition) {
  if (!lab::WaitUntil(condition, 30s)) Must(Failure("gave up waiting for {}", what));
}

std::string VerdictOf(const v1::Snapshot& snapshot) {
  if (snapshot.verdict() == v1::VERDICT_ACCEPTED) return "accepted";
  return EnumName(snapshot.reason()) + " " + snapshot.host();
}

std::vector<uint64_t> RecordedPackets(const v1::Snapshot& snapshot, uint16_t port) {
  std::vector<uint64_t> packets;
  for (const v1::BackendResult& backend : snapshot.backends()) {
    packets.push_back(0);
    for (const v1::RecorderResult& recorder : backend.recorders()) {
      for (const auto& row : recorder.traffic().rows()) {
        packets.back() += row.port() == port ? row.packets() : 0;
      }
    }
  }
  return packets;
}

const v1::RecorderResult& RecorderOf(const v1::BackendResult& backend, const std::string& name) {
  const auto found = std::ranges::find(backend.recorders(), name, &v1::RecorderResult::name);
  if (found == backend.recorders().end()) {
    Must(Failure("{} has no recorder {}", backend.name(), name));
  }
  return *found;
}

void LabTest::TearDown() {
  if (!lab_) return;
  if (TestedBuild() != BEAVER_BUILD) StopDaemonsCleanly(lab());
  for (const auto& entry : std::filesystem::recursive_directory_iterator(lab().spec().Folder())) {
    if (!HasFailure() || entry.path().extension() != ".log") continue;
    const std::string log = ReadFile(entry).value_or("");
    fmt::print("--- {}\n{}", entry.path().native(),
               log.substr(log.size() - std::min<size_t>(log.size(), 3000)));
  }
  Must(lab_->Down());
}

lab::Spec LabTest::Roomy(lab::Spec spec) {
  spec.client_delay = 5ms;
  return spec;
}

void LabTest::StartLab(lab::Spec spec) {
  spec.name = fmt::format("test-{}", getpid());
  spec.programs = Program("beaver-lab").parent_path();
  lab_ = Must(lab::Lab::Up(spec));
  Reconnect();
}

Output LabTest::On(const std::string& host, const Command& command, std::string_view input) const {
  return Must(lab::Run(Must(lab().CommandOn(host, command)), input));
}

std::string LabTest::MustOn(const std::string& host, const Command& command) const {
  const Output output = On(host, command);
  if (output.exit_code != 0) {
    Must(Failure("{} on {} ended with {}: {}{}", command.front(), host, output.exit_code,
                 output.out, output.err));
  }
  return output.out;
}

lab::Process LabTest::Background(const std::string& host, const Command& command) {
  const Path log = FolderOf(host) / (Path(command.front()).filename().native() + ".log");
  return Must(lab::Process::Start(Must(lab().CommandOn(host, command)), log));
}

lab::Process LabTest::DaemonOf(const std::string& host) const {
  const std::vector<lab::Process> processes = lab().Processes(Must(lab().spec().FindHost(host)));
  return processes.at(processes.size() - 1);
}

void LabTest::Freeze(const lab::Process& process) const {
  process.Signal(SIGSTOP);
  Await("every thread to stop", [&] {
    std::error_code gone;
    for (const auto& thread :
         std::filesystem::directory_iterator(fmt::format("/proc/{}/task", process.pid), gone)) {
      if (ReadFile(thread.path() / "stat").value_or("").find(") T ") == std::string::npos) {
        return false;
      }
    }
    return true;
  });
}

Path LabTest::Export(const std::string& id) {
  Path folder = scratch_.path() / "export";
  std::filesystem::remove_all(folder);
  MustOn("client", {"beaverctl", "export", id, folder});
  return folder;
}

void LabTest::DropMarksTo(const std::vector<std::string>& backends) const {
  for (const std::string& host : backends) {
    MustOn(host, {"nft",
                  "table ip marks { chain c { type filter hook input priority 0; udp dport 7422 "
                  "drop; }; }"});
  }
}

Path LabTest::FolderOf(const std::string& host) const {
  return lab().spec().Folder(Must(lab().spec().FindHost(host)));
}

Output LabTest::Ctl(Command arguments) const {
  arguments.insert(arguments.begin(), "beaverctl");
  return On("client", arguments);
}

nlohmann::json LabTest::CtlJson(Command arguments) const {
  arguments.insert(arguments.end(), {"-o", "json"});
  const Output output = Ctl(arguments);
  EXPECT_EQ(output.err, "");
  return nlohmann::json::parse(output.out);
}

void LabTest::Reconfigure(const std::function<void(v1::Services&)>& change) const {
  v1::Services services = Must(admin().GetConfig());
  change(services);
  v1::ApplyConfigRequest request;
  request.set_yaml(FormatServices(services));
  Must(admin().ApplyConfig(request));
  AwaitReady();
}

void LabTest::AddService(v1::Protocol protocol, uint16_t port) const {
  Reconfigure([&](v1::Services& services) {
    v1::Service& service = *services.mutable_groups(0)->add_services();
    service.set_vip(kVip);
    service.set_protocol(protocol);
    service.set_port(port);
  });
}

void LabTest::EditConfig(const std::string& old_text, const std::string& new_text) const {
  Reconfigure([&](v1::Services& services) {
    services =
        Must(ParseServices("edited", Replaced(FormatServices(services), old_text, new_text)));
  });
}

void LabTest::AddServices(const std::vector<std::string>& entries) const {
  EditConfig("    backends:",
             fmt::format("      - {{{}}}\n    backends:", fmt::join(entries, "}\n      - {")));
}

void LabTest::EditSettings(const std::string& host, const std::string& old_text,
                           const std::string& new_text) const {
  const Path file = FolderOf(host) / (host.substr(0, host.find_first_of("0123456789")) + ".yaml");
  Must(WriteFile(file, Replaced(Must(ReadFile(file)), old_text, new_text)));
  Must(lab().Restart(host));
}

void LabTest::AwaitReady() const {
  Await("every group to be ready", [&] {
    const v1::FleetStatus fleet = Must(admin().GetStatus());
    return std::ranges::all_of(fleet.groups(), &v1::GroupStatus::ready) && AllSlbsUp(fleet);
  });
}

void LabTest::AwaitPool(const std::string& backend, v1::PoolState state) const {
  Await(backend + " to be " + EnumName(state), [&] {
    const v1::FleetStatus fleet = Must(admin().GetStatus());
    const auto found = std::ranges::find(fleet.backends(), backend, &v1::MemberStatus::name);
    return found != fleet.backends().end() && found->pool() == state && AllSlbsUp(fleet);
  });
}

v1::TakeSnapshotRequest LabTest::Request(bool allow_partial) {
  v1::TakeSnapshotRequest request;
  request.set_vip(kVip);
  request.set_timeout_ns(Nanos(30s).count());
  request.set_allow_partial(allow_partial);
  return request;
}

v1::Snapshot LabTest::OneRound(const v1::TakeSnapshotRequest& request) const {
  return Must(admin().TakeSnapshot(request));
}

v1::Snapshot LabTest::Decided(const v1::TakeSnapshotRequest& request) const {
  v1::Snapshot snapshot;
  Await("a round within its window", [&] {
    snapshot = OneRound(request);
    return snapshot.reason() != v1::REASON_WINDOW_EXCEEDED;
  });
  return snapshot;
}

v1::Snapshot LabTest::AwaitVerdict(const std::string& expected,
                                   const v1::TakeSnapshotRequest& request) const {
  v1::Snapshot snapshot;
  const auto matches = [&] {
    return VerdictOf(snapshot = OneRound(request)).starts_with(expected);
  };
  if (!lab::WaitUntil(matches, 30s)) {
    Must(Failure("never {}; last: {}: {}", expected, VerdictOf(snapshot), snapshot.detail()));
  }
  return snapshot;
}

v1::WatchRequest LabTest::WatchRequest(double rate) {
  v1::WatchRequest request;
  request.set_vip(kVip);
  request.set_rate_hz(rate);
  request.set_with_state(true);
  return request;
}

v1::WatchSummary LabTest::WatchAccepted(
    const v1::WatchRequest& request, uint64_t count,
    const std::function<void(const v1::Snapshot&)>& examine) const {
  v1::WatchSummary summary;
  std::stop_source stop;
  uint64_t seen = 0;
  Must(admin().Watch(
      request,
      [&](const v1::WatchEvent& event) {
        if (event.has_snapshot() && seen++ < count) examine(event.snapshot());
        if (!event.has_summary()) return;
        summary = event.summary();
        if (seen >= count || HasFailure() || Nanos(summary.elapsed_ns()) > 2min) {
          stop.request_stop();
        }
      },
      stop.get_token()));
  EXPECT_GE(seen, count) << summary.last_rejection();
  return summary;
}

std::set<std::string> LabTest::Fetch(int count, const std::string& from) const {
  return absl::StrSplit(
      MustOn(from, {"curl", "-sS", "--fail-early", "--max-time", "20", "--parallel",
                    "--parallel-immediate", "-H", "Connection: close",
                    fmt::format("http://{}/[1-{}]", kVip, count)}),
      '\n', absl::SkipEmpty());
}

std::string LabTest::Leader() const {
  const v1::FleetStatus fleet = Must(admin().GetStatus());
  for (const v1::ControllerStatus& controller : fleet.controllers()) {
    if (controller.leader()) return controller.name();
  }
  return "";
}

Command LabTest::Via(const std::string& controller, Command arguments) const {
  arguments.insert(arguments.end(), {"--controller", FolderOf(controller) / "controller.sock"});
  return arguments;
}

v1::MemberStatus LabTest::Member(const std::string& name) const {
  const v1::FleetStatus fleet = Must(admin().GetStatus());
  for (const auto* members : {&fleet.slbs(), &fleet.backends()}) {
    const auto found = std::ranges::find(*members, name, &v1::MemberStatus::name);
    if (found != members->end()) return *found;
  }
  return {};
}

std::optional<double> LabTest::Metric(const std::string& host, const std::string& series) const {
  const int port =
      host.starts_with("controller") ? 7430 : 7431 + (host.starts_with("backend") ? 1 : 0);
  const std::string page = MustOn(host, {"curl", "-sS", fmt::format("127.0.0.1:{}/metrics", port)});
  const std::string start = "\nbeaver_" + series + " ";
  const size_t at = page.find(start);
  return at == std::string::npos ? std::nullopt
                                 : std::optional(std::stod(page.substr(at + start.size())));
}

void LabTest::AwaitFinding(const std::string& text) const {
  Await("the doctor to say " + text,
        [&] { return Ctl({"doctor"}).out.find(text) != std::string::npos; });
}

std::string LabTest::LogOf(const std::string& host) const {
  return Must(
      ReadFile(FolderOf(host) / (host.substr(0, host.find_first_of("0123456789")) + ".log")));
}

uint64_t LabTest::Counter(const std::string& host, const std::string& name) const {
  const auto counters =
      host == "controller" ? Must(admin().GetStatus()).counters() : Member(host).counters();
  return counters.contains(name) ? counters.at(name) : 0;
}

}  // namespace beaver::test
