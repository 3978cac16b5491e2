#include "backend-xdp/config/settings.h"

#include <sys/un.h>

#include <set>

#include "common/model/names.h"

namespace beaver::backend {
namespace {

constexpr MemberSettings::Defaults kBackendDefaults{7422, 7432, "/var/lib/beaver-backend"};
constexpr size_t kMaxInterfaces = 256;

KernelRecorderSettings ReadKernelRecorder(const YamlValue& entry) {
  entry.ExpectKeys({"kind", "max_rows", "by_client"});
  KernelRecorderSettings kernel;
  if (const auto rows = entry.Find("max_rows")) kernel.max_rows = rows->Integer(1, 1'000'000);
  if (const auto by_client = entry.Find("by_client")) kernel.by_client = by_client->Boolean();
  return kernel;
}

// It leaves room for the ".N" that tells a program's processes apart.
std::string ReadRecorderName(const YamlValue& entry) {
  const YamlValue value = entry.Get("name");
  std::string name = value.Parse(ParseName);
  if (name.find('.') != std::string::npos || name.size() > 48 || name == kKernelRecorderName ||
      name == "none") {
    value.Fail(
        "a recorder's name has at most 48 characters and no '.', and is not \"kernel\" or "
        "\"none\"");
  }
  return name;
}

AppRecorderSettings ReadAppRecorder(const YamlValue& entry) {
  entry.ExpectKeys({"kind", "name", "processes", "timeout", "handler_timeout"});
  AppRecorderSettings app{ReadRecorderName(entry)};
  if (const auto count = entry.Find("processes")) app.processes = count->Integer(1, 256);
  if (const auto timeout = entry.Find("timeout")) app.timeout = timeout->Duration(1ms, 24h);
  if (const auto timeout = entry.Find("handler_timeout")) {
    app.handler_timeout = timeout->Duration(1ms, 1h);
  }
  return app;
}

Command ReadCommand(const YamlValue& value, const Path& folder) {
  Command command = value.Strings(1024);
  if (command.empty()) {
    value.Fail("a command is a list: the program, then its arguments");
    return {};
  }
  if (command.front().find('/') != std::string::npos) command.front() = folder / command.front();
  if (!FindProgram(command.front())) {
    value.Fail(
        fmt::format("cannot find the program {}; no shell is involved, so give each argument as an "
                    "entry of its own",
                    Quoted(command.front())));
  }
  return command;
}

CommandRecorderSettings ReadCommandRecorder(const YamlValue& entry, const Path& folder) {
  entry.ExpectKeys({"kind", "name", "cut", "collect", "hold_timeout", "hold_size",
                    "pass_local_ports", "timeout"});
  CommandRecorderSettings command{ReadRecorderName(entry), ReadCommand(entry.Get("cut"), folder),
                                  ReadCommand(entry.Get("collect"), folder)};
  if (const auto time = entry.Find("hold_timeout")) command.hold.time = time->Duration(1ms, 1min);
  if (const auto size = entry.Find("hold_size")) command.hold.bytes = size->Parse(ParseSize);
  if (command.hold.bytes > uint64_t{4} << 30) {
    entry.Get("hold_size").Fail("hold_size must be at most 4GiB");
  }
  if (const auto ports = entry.Find("pass_local_ports")) {
    for (const YamlValue& port : ports->OneOrMore(256))
      command.hold.passed_local_ports.insert(port.Integer(1, UINT16_MAX));
  }
  if (const auto timeout = entry.Find("timeout")) command.timeout = timeout->Duration(1ms, 24h);
  return command;
}

void ReadRecorders(const YamlValue& list, const Path& folder, Settings& settings) {
  settings.kernel_recorder.reset();
  std::set<std::string> names;
  for (const YamlValue& entry : list.Items(16)) {
    std::string name = kKernelRecorderName;
    switch (entry.Get("kind").Choice({"kernel", "app", "command"})) {
      case 0:
        settings.kernel_recorder = ReadKernelRecorder(entry);
        break;
      case 1:
        name = settings.app_recorders.emplace_back(ReadAppRecorder(entry)).name;
        break;
      default:
        name = settings.command_recorders.emplace_back(ReadCommandRecorder(entry, folder)).name;
    }
    if (!names.insert(name).second) entry.Fail("there are two recorders named " + Quoted(name));
  }
}

}  // namespace

std::vector<std::string> AppRecorderSettings::Slots() const {
  if (processes == 1) return {name};
  std::vector<std::string> slots;
  for (size_t i = 0; i < processes; ++i) slots.push_back(fmt::format("{}.{}", name, i));
  return slots;
}

StatusOr<Settings> Settings::Read(const Path& path) {
  const YamlFile file(path);
  const YamlValue& root = file.root();
  root.ExpectKeys({"version", "name", "controller", "control_port", "interfaces",
                   "ignore_interfaces", "xdp_mode", "recorders", "run_dir", "socket_group",
                   "metrics", "state_dir", "tls", "tune_nics"});
  Settings settings{.member = MemberSettings::Read(root, path, kBackendDefaults)};
  const YamlValue interfaces = root.Get("interfaces");
  const auto& named = settings.interfaces.named = interfaces.Strings(kMaxInterfaces);
  const std::set distinct(named.begin(), named.end());
  if (distinct.empty() || distinct.size() != named.size()) {
    interfaces.Fail("interfaces must name at least one interface, and each only once");
  }
  if (const auto ignored = root.Find("ignore_interfaces")) {
    settings.interfaces.ignored = ignored->Strings(kMaxInterfaces);
  }
  if (const auto mode = root.Find("xdp_mode")) {
    settings.xdp_mode = static_cast<XdpMode>(mode->Choice({"auto", "native", "generic"}));
  }
  if (const auto tune = root.Find("tune_nics")) settings.tune_nics = tune->Boolean();
  const Path folder = std::filesystem::absolute(path).parent_path();
  if (const auto recorders = root.Find("recorders")) ReadRecorders(*recorders, folder, settings);
  if (!settings.app_recorders.empty() &&
      settings.AppSocket().native().size() >= sizeof(sockaddr_un::sun_path)) {
    root.Get("run_dir").Fail("run_dir is too long a path to hold a socket");
  }
  if (const auto group = root.Find("socket_group")) settings.socket_group = group->String();
  RETURN_IF_ERROR(file.status());
  return settings;
}

}  // namespace beaver::backend
