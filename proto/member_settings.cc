#include "proto/member_settings.h"

#include "common/daemon.h"
#include "proto/names.h"

namespace beaver {

MemberSettings MemberSettings::Read(const YamlValue& root, uint16_t default_control_port) {
  if (const auto version = root.Find("version")) version->Choice({"1"});
  MemberSettings settings;
  const auto name = root.Find("name");
  settings.name = name ? name->Parse(ParseName) : ShortHostName();
  settings.controller = root.Get("controller").Parse(HostPort::Parse);
  const auto port = root.Find("control_port");
  settings.control_port = port ? port->Integer(1, UINT16_MAX) : default_control_port;
  return settings;
}

Endpoint MemberSettings::ControlEndpoint() const {
  const StatusOr<IpAddress> literal = IpAddress::Parse(controller.host);
  // A name may resolve to either family, and a socket on "::" takes both.
  return {literal.ok() && literal->is_v4() ? IpAddress::FromV4(0) : IpAddress(), control_port};
}

Incarnation NewIncarnation() { return Incarnation((RandomBits() >> 12) + 1); }

}  // namespace beaver
