#include "common/nic_clock.h"

#include <ifaddrs.h>
#include <linux/ethtool.h>
#include <linux/net_tstamp.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <netinet/in.h>

#include <cstring>

namespace beaver {
namespace {

class Interface {
 public:
  Interface(Kernel& kernel, int socket, const std::string& name)
      : kernel_(kernel), socket_(socket) {
    name.copy(request_.ifr_name, IFNAMSIZ - 1);
  }

  bool Ask(uint64_t command, void* data) {
    request_.ifr_data = static_cast<char*>(data);
    return kernel_.Ioctl(socket_, command, &request_) == 0;
  }

  int Index() { return Ask(SIOCGIFINDEX, nullptr) ? request_.ifr_ifindex : 0; }

 private:
  Kernel& kernel_;
  int socket_;
  ifreq request_{};
};

// ptp4l may be using the device. Its one-step modes stamp our packets too, and ALL covers its
// filter.
Status WidenStamping(Interface& interface, const std::string& name,
                     const ethtool_ts_info& abilities) {
  hwtstamp_config current{};
  if (!interface.Ask(SIOCGHWTSTAMP, &current)) {
    return ErrnoError("cannot read the timestamp setting of {}, so it is not safe to change", name);
  }
  hwtstamp_config wanted = current;
  if (wanted.tx_type == HWTSTAMP_TX_OFF) wanted.tx_type = HWTSTAMP_TX_ON;
  if ((abilities.rx_filters & 1U << HWTSTAMP_FILTER_ALL) != 0) {
    wanted.rx_filter = HWTSTAMP_FILTER_ALL;
  }
  if (wanted.tx_type == current.tx_type && wanted.rx_filter == current.rx_filter) return OkStatus();
  if (interface.Ask(SIOCSHWTSTAMP, &wanted)) return OkStatus();
  return ErrnoError("cannot turn on hardware timestamps on {}", name);
}

}  // namespace

StatusOr<NicClock> NicClock::Enable(Kernel& kernel, int socket, const std::string& interface) {
  Interface device(kernel, socket, interface);
  const int index = device.Index();
  if (index == 0) return Failure("there is no interface {}", Quoted(interface));
  ethtool_drvinfo driver{.cmd = ETHTOOL_GDRVINFO};
  device.Ask(SIOCETHTOOL, &driver);
  if (const std::string_view name = driver.driver; name == "bonding" || name == "team") {
    return Failure("{} is a bond, whose NICs each have a clock of their own", interface);
  }
  constexpr uint32_t kNeeded = SOF_TIMESTAMPING_TX_HARDWARE | SOF_TIMESTAMPING_RAW_HARDWARE;
  ethtool_ts_info abilities{.cmd = ETHTOOL_GET_TS_INFO};
  if (!device.Ask(SIOCETHTOOL, &abilities) || (abilities.so_timestamping & kNeeded) != kNeeded ||
      abilities.phc_index < 0) {
    return Failure("{} has no hardware timestamps; see ethtool -T", interface);
  }
  const Path path = fmt::format("/dev/ptp{}", abilities.phc_index);
  NicClock clock{kernel.Open(path), index};
  if (!clock.device.valid()) return ErrnoError("cannot open {}", path.native());
  RETURN_IF_ERROR(WidenStamping(device, interface, abilities));
  return clock;
}

// As clock_getres(2) defines a dynamic clock's id.
clockid_t NicClock::id() const {
  return static_cast<clockid_t>(~static_cast<unsigned>(device.get()) << 3 | 3);
}

std::string InterfaceWith(const IpAddress& address) {
  ifaddrs* all = nullptr;
  if (getifaddrs(&all) != 0) return "";
  std::string name;
  for (const ifaddrs* entry = all; entry != nullptr; entry = entry->ifa_next) {
    const int family = entry->ifa_addr != nullptr ? entry->ifa_addr->sa_family : AF_UNSPEC;
    if (family != AF_INET && family != AF_INET6) continue;
    sockaddr_storage storage{};
    std::memcpy(&storage, entry->ifa_addr,
                family == AF_INET ? sizeof(sockaddr_in) : sizeof(sockaddr_in6));
    if (Endpoint::FromSockaddr(storage).address == address) name = entry->ifa_name;
  }
  freeifaddrs(all);
  return name;
}

}  // namespace beaver
