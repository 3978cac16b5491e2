#include "common/nic_clock.h"

#include <ifaddrs.h>
#include <linux/ethtool.h>
#include <linux/net_tstamp.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <netinet/in.h>

#include <cstring>

#include "common/nic.h"

namespace beaver {
namespace {

// ptp4l may be using the device. Its one-step modes stamp our packets too, and ALL covers its
// filter.
Status WidenStamping(Nic& nic) {
  hwtstamp_config current{};
  if (!nic.Ask(SIOCGHWTSTAMP, &current)) {
    return ErrnoError("cannot read the timestamp setting of {}, so it is not safe to change",
                      nic.name());
  }
  if (current.tx_type != HWTSTAMP_TX_OFF && current.rx_filter == HWTSTAMP_FILTER_ALL)
    return OkStatus();
  hwtstamp_config wanted = current;
  if (wanted.tx_type == HWTSTAMP_TX_OFF) wanted.tx_type = HWTSTAMP_TX_ON;
  wanted.rx_filter = HWTSTAMP_FILTER_ALL;
  if (!nic.Ask(SIOCSHWTSTAMP, &wanted))
    return ErrnoError("cannot turn on hardware timestamps on {}", nic.name());
  if (wanted.rx_filter == HWTSTAMP_FILTER_ALL) return OkStatus();  // The driver says what it did.
  return Failure("{} would not stamp every packet that it receives", nic.name());
}

// Returns the index of its clock.
StatusOr<int> CheckAbilities(Nic& nic) {
  if (const std::string driver = nic.Driver(); driver == "bonding" || driver == "team") {
    return Failure("{} is a bond, whose NICs each have a clock of their own", nic.name());
  }
  constexpr uint32_t kNeeded = SOF_TIMESTAMPING_TX_HARDWARE | SOF_TIMESTAMPING_RAW_HARDWARE;
  ethtool_ts_info abilities{.cmd = ETHTOOL_GET_TS_INFO};
  if (!nic.Ask(SIOCETHTOOL, &abilities) || (abilities.so_timestamping & kNeeded) != kNeeded ||
      abilities.phc_index < 0) {
    return Failure("{} has no hardware timestamps; see ethtool -T", nic.name());
  }
  if ((abilities.rx_filters & 1U << HWTSTAMP_FILTER_ALL) == 0) {
    return Failure("{} stamps only PTP packets as it receives them; see ethtool -T", nic.name());
  }
  return abilities.phc_index;
}

}  // namespace

StatusOr<NicClock> NicClock::Enable(Kernel& kernel, const std::string& interface) {
  NicClock clock;
  std::string physical;
  for (std::string name = interface; !name.empty(); name = Nic(name, kernel).Lower()) {
    const int index = Nic(name, kernel).Index();
    if (index == 0) return Failure("there is no interface {}", Quoted(name));
    if (!clock.interfaces.insert(index).second) break;  // The lower is in another namespace.
    physical = name;
  }
  Nic nic(physical, kernel);
  RETURN_IF_ERROR(CheckAbilities(nic).status());
  Nic top(interface, kernel);  // It knows its NIC's clock, whatever the namespace.
  ASSIGN_OR_RETURN(const int number, CheckAbilities(top));
  const Path path = fmt::format("/dev/ptp{}", number);
  clock.device = kernel.Open(path);
  if (!clock.device.valid()) return ErrnoError("cannot open {}", path.native());
  RETURN_IF_ERROR(WidenStamping(nic));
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
