#include "proto/member_settings.h"

#include "common/daemon.h"
#include "proto/names.h"

namespace beaver {

MemberSettings MemberSettings::Read(const YamlValue& root, const Path& file,
                                    const Defaults& defaults) {
  if (const auto version = root.Find("version")) version->Choice({"1"});
  MemberSettings settings;
  const auto name = root.Find("name");
  settings.name = name ? name->Parse(ParseName) : ShortHostName();
  settings.controller = root.Get("controller").Parse(HostPort::Parse);
  const auto port = root.Find("control_port");
  settings.control_port = port ? port->Integer(1, UINT16_MAX) : defaults.control_port;
  settings.metrics = MetricsSettings::Read(root, defaults.metrics_port);
  const Path folder = std::filesystem::absolute(file).parent_path();
  if (const auto run_dir = root.Find("run_dir")) settings.run_dir = folder / run_dir->String();
  const auto state_dir = root.Find("state_dir");
  settings.state_dir = state_dir ? folder / state_dir->String() : defaults.state_dir;
  return settings;
}

Endpoint MemberSettings::ControlEndpoint() const {
  const StatusOr<IpAddress> literal = IpAddress::Parse(controller.host);
  // A name may resolve to either family, and a socket on "::" takes both.
  return {literal.ok() && literal->is_v4() ? IpAddress::FromV4(0) : IpAddress(), control_port};
}

Incarnation NewIncarnation() { return Incarnation((RandomBits() >> 12) + 1); }

}  // namespace beaver
