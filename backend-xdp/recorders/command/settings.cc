#include "backend-xdp/recorders/command/settings.h"

#include "backend-xdp/recorders/command/command_recorders.h"
#include "backend-xdp/recorders/command/command_trial.h"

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

// Each command's key, which is also the word that a recipe gets for it.
struct CommandKey {
  const char* key;
  Command CommandRecorderSettings::*command;
  bool restores = false;
};

constexpr auto kCommandKeys = std::to_array<CommandKey>({
    {"prepare", &CommandRecorderSettings::prepare},
    {"cut", &CommandRecorderSettings::cut},
    {"collect", &CommandRecorderSettings::collect},
    {"cleanup", &CommandRecorderSettings::cleanup},
    {"check_restore", &CommandRecorderSettings::check_restore, true},
    {"restore", &CommandRecorderSettings::restore, true},
    {"confirm_restore", &CommandRecorderSettings::confirm_restore, true},
});

void ReadRecipe(const RecorderSettings::Entry& entry, CommandRecorderSettings& recorder) {
  const Command recipe = ReadCommand(entry.keys.Get("recipe"), entry.folder);
  const auto restore = entry.keys.Find("restore");
  const bool restores = restore && restore->Boolean();
  for (const auto& [key, command, is_for_restore] : kCommandKeys) {
    if (const auto own = entry.keys.Find(key); own && command != &CommandRecorderSettings::restore)
      own->Fail(
          fmt::format("a recipe brings its own {}; give either the recipe or each command", key));
    if (recipe.empty() || (is_for_restore && !restores)) continue;
    Command& words = recorder.*command = recipe;
    words.insert(words.begin() + 1, key);
  }
  recorder.early_cut = true;
}

void ReadCommands(const RecorderSettings::Entry& entry, CommandRecorderSettings& recorder) {
  for (const char* required : {"cut", "collect"}) entry.keys.Get(required);
  for (const auto& [key, command, is_for_restore] : kCommandKeys) {
    const auto value = entry.keys.Find(key);
    if (value) recorder.*command = ReadCommand(*value, entry.folder);
    if (value && is_for_restore && !entry.keys.Find("restore"))
      value->Fail(fmt::format("{} needs a restore command", key));
  }
}

CommandRecorderSettings ReadCommandRecorder(const RecorderSettings::Entry& entry) {
  entry.keys.ExpectKeys({"kind", "name", "recipe", "prepare", "cut", "collect", "cleanup",
                         "check_restore", "restore", "confirm_restore", "early_cut", "hold_timeout",
                         "hold_size", "pass_local_ports", "timeout"});
  CommandRecorderSettings command{entry.Name()};
  if (entry.keys.Find("recipe")) {
    ReadRecipe(entry, command);
  } else {
    ReadCommands(entry, command);
  }
  if (const auto early = entry.keys.Find("early_cut")) command.early_cut = early->Boolean();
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

std::optional<Status> CommandSettings::Try(const std::string& name, const Settings& settings,
                                           const std::stop_token& stop) const {
  const auto recorder = std::ranges::find(recorders_, name, &CommandRecorderSettings::name);
  if (recorder == recorders_.end()) return std::nullopt;
  return TryCommands(settings, *recorder, stop);
}

StatusOr<std::unique_ptr<Recorder>> CommandSettings::Open(const RecorderContext& context) const {
  return std::make_unique<CommandRecorders>(context, recorders_);
}

}  // namespace beaver::backend
