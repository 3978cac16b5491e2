#include "slb/settings.h"

#include <linux/rtnetlink.h>

#include "common/model/services_file.h"
#include "slb/packet/neighbor_frames.h"

namespace beaver::slb {
namespace {

constexpr MemberSettings::Defaults kSlbDefaults{7421, 7431, 7441, "/var/lib/beaver-slb"};

std::vector<Subnet> ReadSubnets(const YamlValue& root) {
  std::vector<Subnet> subnets;
  const auto of_family = [&](const IpAddress& address) {
    return std::ranges::find(subnets, address.is_v4(),
                             [](const Subnet& subnet) { return subnet.address.address.is_v4(); });
  };
  for (const YamlValue& value : root.Get("address").OneOrMore(2)) {
    const Prefix own = value.Parse(Prefix::Parse);
    if (!own.address.IsUnicast() || own.address.IsLinkLocalV6() ||
        own.length == (own.address.is_v4() ? 32 : 128)) {
      value.Fail("address must be a unicast address with its subnet, such as 198.18.0.10/24");
    }
    if (of_family(own.address) != subnets.end()) value.Fail("address takes one of each family");
    subnets.push_back({own});
  }
  const auto gateways = root.Find("gateway");
  for (const YamlValue& value : gateways ? gateways->ZeroOrMore(2) : std::vector<YamlValue>()) {
    const IpAddress gateway = value.Parse(IpAddress::Parse);
    const auto subnet = of_family(gateway);
    if (subnet == subnets.end() || subnet->gateway) {
      value.Fail("gateway takes one of each family that address has");
      break;
    }
    if (!(subnet->address.Contains(gateway) || gateway.IsLinkLocalV6()) ||
        gateway == subnet->address.address) {
      value.Fail(fmt::format("gateway {} is not another host on the subnet of {}",
                             gateway.ToString(), subnet->address.ToString()));
    }
    subnet->gateway = gateway;
  }
  return subnets;
}

AnnounceSettings ReadAnnounce(const YamlValue& entry) {
  entry.ExpectKeys({"table", "linger"});
  AnnounceSettings announce;
  if (const auto table = entry.Find("table")) {
    announce.table = table->Integer(1, UINT32_MAX);
    if (announce.table >= RT_TABLE_DEFAULT && announce.table <= RT_TABLE_LOCAL) {
      table->Fail("the host routes by tables 253 to 255; choose another");
    }
  }
  if (const auto linger = entry.Find("linger")) announce.linger = linger->Duration(0s, 10min);
  return announce;
}

}  // namespace

StatusOr<Settings> Settings::Read(const Path& path) {
  const YamlFile file(path);
  const YamlValue& root = file.root();
  root.ExpectKeys({"version",
                   "name",
                   "controller",
                   "control_port",
                   "limit_port",
                   "address",
                   "gateway",
                   "port",
                   "workers",
                   "mtu",
                   "flows",
                   "flow_timeout",
                   "idle",
                   "eal",
                   "vlan",
                   "icmp_rate",
                   "checksum_offload",
                   "announce",
                   "metrics",
                   "run_dir",
                   "state_dir",
                   "tls",
                   "udp_flow_timeout"});
  Settings settings{.member = MemberSettings::Read(root, path, kSlbDefaults),
                    .subnets = ReadSubnets(root)};
  for (const Subnet& subnet : settings.subnets) {
    if (!subnet.address.address.is_v4())
      settings.port.multicast = MulticastMacsFor(subnet.address.address);
  }
  if (const auto vlan = root.Find("vlan")) settings.port.vlan = vlan->Integer(1, 4094);
  if (const auto announce = root.Find("announce")) settings.announce = ReadAnnounce(*announce);
  if (const auto offload = root.Find("checksum_offload"))
    settings.port.checksum_offload = offload->Boolean();
  if (const auto rate = root.Find("icmp_rate"))
    settings.forwarder.icmp_rate = rate->Integer(0, 10'000'000);
  if (const auto port = root.Find("port")) settings.port.name = port->String();
  if (const auto workers = root.Find("workers")) settings.port.queues = workers->Integer(1, 64);
  if (const auto mtu = root.Find("mtu")) {
    settings.port.mtu = mtu->Integer(kSmallestMtu, kLargestMtu);
  }
  if (const auto flows = root.Find("flows")) settings.forwarder.flows = flows->Integer(1, 1 << 26);
  if (const auto timeout = root.Find("flow_timeout")) {
    settings.forwarder.flow_timeout = timeout->Duration(1s, kLongestFlowTimeout);
  }
  const auto udp_timeout = root.Find("udp_flow_timeout");
  settings.forwarder.udp_flow_timeout =
      udp_timeout ? udp_timeout->Duration(1s, kLongestFlowTimeout)
                  : std::min(settings.forwarder.udp_flow_timeout, settings.forwarder.flow_timeout);
  if (const auto idle = root.Find("idle")) {
    settings.idle = idle->Choice({"spin", "sleep"}) == 0 ? IdleMode::kSpin : IdleMode::kSleep;
  }
  if (const auto eal = root.Find("eal")) settings.eal = eal->Strings(256);
  RETURN_IF_ERROR(file.status());
  return settings;
}

}  // namespace beaver::slb
