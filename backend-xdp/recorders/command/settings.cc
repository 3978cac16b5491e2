#include "backend-xdp/recorders/command/settings.h"

#include "backend-xdp/recorders/command/command_recorders.h"

namespace beaver::backend {
namespace {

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

CommandRecorderSettings ReadCommandRecorder(const RecorderSettings::Entry& entry) {
  entry.keys.ExpectKeys({"kind", "name", "cut", "collect", "hold_timeout", "hold_size",
                         "pass_local_ports", "timeout"});
  CommandRecorderSettings command{entry.Name(), ReadCommand(entry.keys.Get("cut"), entry.folder),
                                  ReadCommand(entry.keys.Get("collect"), entry.folder)};
  if (const auto time = entry.keys.Find("hold_timeout"))
    command.hold.time = time->Duration(1ms, 1min);
  if (const auto size = entry.keys.Find("hold_size")) command.hold.bytes = size->Parse(ParseSize);
  if (command.hold.bytes > uint64_t{4} << 30) {
    entry.keys.Get("hold_size").Fail("hold_size must be at most 4GiB");
  }
  if (const auto ports = entry.keys.Find("pass_local_ports")) {
    for (const YamlValue& port : ports->Items(256))
      command.hold.passed_local_ports.insert(port.Integer(1, UINT16_MAX));
  }
  if (const auto timeout = entry.keys.Find("timeout"))
    command.timeout = timeout->Duration(1ms, 24h);
  return command;
}

}  // namespace

std::string CommandSettings::Add(const Entry& entry) {
  return recorders_.emplace_back(ReadCommandRecorder(entry)).name;
}

StatusOr<std::unique_ptr<Recorder>> CommandSettings::Open(const RecorderContext& context) const {
  return std::make_unique<CommandRecorders>(context, recorders_);
}

}  // namespace beaver::backend
