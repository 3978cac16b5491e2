#include "backend-xdp/agent/recorder_kinds.h"

#include <set>

#include "backend-xdp/recorders/app/settings.h"
#include "backend-xdp/recorders/command/settings.h"
#include "backend-xdp/recorders/kernel/settings.h"
#include "backend-xdp/recorders/log/settings.h"

namespace beaver::backend {
namespace {

struct KindOfRecorder {
  template <typename KindSettings>
  static KindOfRecorder Named(std::string_view name) {
    return {name, std::make_unique<KindSettings>()};
  }

  std::string_view name;  // As `kind` gives it.
  std::unique_ptr<RecorderSettings> settings;
};

// They record in this order, so those for which packets or programs wait come first.
auto AllKinds() {
  return std::array{
      KindOfRecorder::Named<CommandSettings>("command"),
      KindOfRecorder::Named<LogSettings>("log"),
      KindOfRecorder::Named<AppSettings>("app"),
      KindOfRecorder::Named<KernelSettings>("kernel"),
  };
}

RecorderSettingsList ReadRecorders(const YamlValue& root, const Settings& settings,
                                   const Path& folder) {
  auto kinds = AllKinds();
  std::vector<std::string_view> kind_names;
  for (const KindOfRecorder& kind : kinds) kind_names.push_back(kind.name);
  const std::optional<YamlValue> list = root.Find("recorders");
  std::set<std::string> names;
  for (const YamlValue& keys : list ? list->Items(16) : std::vector<YamlValue>()) {
    RecorderSettings& kind = *kinds[keys.Get("kind").Choice(kind_names)].settings;
    const std::string name = kind.Add({keys, root, settings, folder});
    if (!names.insert(name).second) keys.Fail("there are two recorders named " + Quoted(name));
  }
  RecorderSettingsList all;
  for (KindOfRecorder& kind : kinds) {
    if (!list) kind.settings->AddDefault();
    all.push_back(std::move(kind.settings));
  }
  return all;
}

}  // namespace

StatusOr<SettingsWithRecorders> SettingsWithRecorders::Read(const Path& path) {
  const YamlFile file(path);
  SettingsWithRecorders settings{Settings::Read(file.root(), path)};
  settings.recorders =
      ReadRecorders(file.root(), settings, std::filesystem::absolute(path).parent_path());
  RETURN_IF_ERROR(file.status());
  return settings;
}

}  // namespace beaver::backend
