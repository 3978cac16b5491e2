#include "common/member/member_settings.h"

#include "common/daemon.h"
#include "common/model/names.h"
#include "common/rpc/rpc.h"

namespace beaver {

MemberSettings MemberSettings::Read(const YamlValue& root, const Path& file,
                                    const Defaults& defaults) {
  if (const auto version = root.Find("version")) version->Choice({"1"});
  MemberSettings settings;
  const auto name = root.Find("name");
  settings.name = name ? name->Parse(ParseName) : ShortHostName();
  const YamlValue controllers = root.Get("controller");
  for (const YamlValue& controller : controllers.OneOrMore(kMostControllers)) {
    settings.controllers.push_back(controller.Parse(HostPort::Parse));
  }
  if (settings.controllers.empty()) controllers.Fail("controller needs at least one HOST:PORT");
  const auto port = root.Find("control_port");
  settings.control_port = port ? port->Integer(1, UINT16_MAX) : defaults.control_port;
  const auto limit_port = root.Find("limit_port");
  settings.limit_port = limit_port ? limit_port->Integer(1, UINT16_MAX) : defaults.limit_port;
  if (limit_port && settings.limit_port == settings.control_port)
    limit_port->Fail("limit_port must differ from control_port");
  settings.metrics = MetricsSettings::Read(root, defaults.metrics_port);
  const Path folder = std::filesystem::absolute(file).parent_path();
  if (const auto run_dir = root.Find("run_dir")) settings.run_dir = folder / run_dir->String();
  if (const auto tls = root.Find("tls")) settings.tls = folder / tls->String();
  const auto state_dir = root.Find("state_dir");
  settings.state_dir = state_dir ? folder / state_dir->String() : defaults.state_dir;
  return settings;
}

Status MemberSettings::OpenCredentials(Role role, bool insecure) {
  ASSIGN_OR_RETURN(credentials,
                   OpenOwnCredentials(tls, {role, name}, insecure, controllers.front().ToString()));
  return OkStatus();
}

// A name may resolve to either family, and a socket on "::" takes both.
Endpoint MemberSettings::ControlEndpoint() const {
  const bool v4 = std::ranges::all_of(controllers, [](const HostPort& controller) {
    const StatusOr<IpAddress> literal = IpAddress::Parse(controller.host);
    return literal.ok() && literal->is_v4();
  });
  return {v4 ? IpAddress::FromV4(0) : IpAddress(), control_port};
}

Incarnation NewIncarnation() { return Incarnation((RandomBits() >> 12) + 1); }

}  // namespace beaver
