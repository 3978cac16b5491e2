#include "slb/settings.h"

namespace beaver::slb {
namespace {

constexpr uint16_t kDefaultControlPort = 7421;

void ReadAddresses(const YamlValue& root, Settings& settings) {
  const YamlValue address = root.Get("address");
  settings.address = address.Parse(Prefix::Parse);
  if (!settings.address.address.is_v4() || !settings.address.address.IsUnicast() ||
      settings.address.length == 32) {
    address.Fail("address must be a unicast IPv4 address with its subnet, such as 198.18.0.10/24");
  }
  if (const auto gateway = root.Find("gateway")) {
    settings.gateway = gateway->Parse(IpAddress::Parse);
    if (!settings.address.Contains(*settings.gateway) ||
        settings.gateway == settings.address.address) {
      gateway->Fail(fmt::format("gateway {} is not another host on the subnet of {}",
                                settings.gateway->ToString(), settings.address.ToString()));
    }
  }
}

}  // namespace

StatusOr<Settings> Settings::Read(const Path& path) {
  const YamlFile file(path);
  const YamlValue& root = file.root();
  root.ExpectKeys({"version", "name", "controller", "control_port", "address", "gateway", "port",
                   "workers", "mtu", "flows", "flow_timeout", "idle", "eal"});
  Settings settings{.member = MemberSettings::Read(root, kDefaultControlPort)};
  ReadAddresses(root, settings);
  if (const auto port = root.Find("port")) settings.port.name = port->String();
  if (const auto workers = root.Find("workers")) settings.port.queues = workers->Integer(1, 64);
  if (const auto mtu = root.Find("mtu")) {
    settings.port.mtu = mtu->Integer(kSmallestMtu, kLargestMtu);
  }
  settings.forwarder.mtu = settings.port.mtu;
  if (const auto flows = root.Find("flows")) settings.forwarder.flows = flows->Integer(1, 1 << 26);
  if (const auto timeout = root.Find("flow_timeout")) {
    settings.forwarder.flow_timeout = timeout->Duration(1s, 4h) / 1s;
  }
  if (const auto idle = root.Find("idle")) {
    settings.idle = idle->Choice({"spin", "sleep"}) == 0 ? IdleMode::kSpin : IdleMode::kSleep;
  }
  if (const auto eal = root.Find("eal")) settings.eal = eal->Strings(256);
  RETURN_IF_ERROR(file.status());
  return settings;
}

}  // namespace beaver::slb
