#include "backend-xdp/settings.h"

#include <set>

namespace beaver::backend {
namespace {

constexpr uint16_t kDefaultControlPort = 7422;
constexpr size_t kMaxInterfaces = 256;

void ReadRecorders(const YamlValue& list, Settings& settings) {
  settings.kernel_recorder.reset();
  for (const YamlValue& entry : list.Items(16)) {
    entry.ExpectKeys({"kind", "max_rows", "by_client"});
    entry.Get("kind").Choice({"kernel"});
    if (settings.kernel_recorder) entry.Fail("there can be only one kernel recorder");
    KernelRecorderSettings& kernel = settings.kernel_recorder.emplace();
    if (const auto rows = entry.Find("max_rows")) kernel.max_rows = rows->Integer(1, 1'000'000);
    if (const auto by_client = entry.Find("by_client")) kernel.by_client = by_client->Boolean();
  }
}

}  // namespace

StatusOr<Settings> Settings::Read(const Path& path) {
  const YamlFile file(path);
  const YamlValue& root = file.root();
  root.ExpectKeys({"version", "name", "controller", "control_port", "interfaces",
                   "ignore_interfaces", "xdp_mode", "recorders"});
  Settings settings{.member = MemberSettings::Read(root, kDefaultControlPort)};
  const YamlValue interfaces = root.Get("interfaces");
  settings.interfaces = interfaces.Strings(kMaxInterfaces);
  const std::set distinct(settings.interfaces.begin(), settings.interfaces.end());
  if (distinct.empty() || distinct.size() != settings.interfaces.size()) {
    interfaces.Fail("interfaces must name at least one interface, and each only once");
  }
  if (const auto ignored = root.Find("ignore_interfaces")) {
    settings.ignore_interfaces = ignored->Strings(kMaxInterfaces);
  }
  if (const auto mode = root.Find("xdp_mode")) {
    settings.xdp_mode = static_cast<XdpMode>(mode->Choice({"auto", "native", "generic"}));
  }
  if (const auto recorders = root.Find("recorders")) ReadRecorders(*recorders, settings);
  RETURN_IF_ERROR(file.status());
  return settings;
}

}  // namespace beaver::backend
