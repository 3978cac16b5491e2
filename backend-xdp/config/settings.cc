#include "backend-xdp/config/settings.h"

#include <set>

namespace beaver::backend {
namespace {

constexpr MemberSettings::Defaults kBackendDefaults{7422, 7432, 7442, "/var/lib/beaver-backend"};
constexpr size_t kMaxInterfaces = 256;

}  // namespace

Settings Settings::Read(const YamlValue& root, const Path& path) {
  root.ExpectKeys({"version", "name", "controller", "control_port", "limit_port", "interfaces",
                   "ignore_interfaces", "xdp_mode", "recorders", "run_dir", "socket_group",
                   "metrics", "state_dir", "tls", "tune_nics", "spool_dir"});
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
  if (const auto group = root.Find("socket_group")) settings.socket_group = group->String();
  const auto spool = root.Find("spool_dir");
  settings.spool_dir = spool ? std::filesystem::absolute(path).parent_path() / spool->String()
                             : settings.member.state_dir / "spool";
  return settings;
}

}  // namespace beaver::backend
