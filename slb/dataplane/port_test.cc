// A port's set-up, at DPDK's boundary. The linker sends these calls here, where they play a virtual
// function; the rest goes to a pcap device.

#include "slb/dataplane/port.h"

#include <rte_ethdev.h>

#include "slb/packet/neighbor_frames.h"
#include "tests/support/matchers.h"
#include "tests/support/packets.h"
#include "tests/support/temp_folder.h"

namespace {

struct VirtualFunction {
  int list_result = 0;
  int all_multicast_result = -EPERM;
  int mtu_result = 0;
  std::vector<beaver::MacAddress> listed;
  uint16_t mtu = 0;
} function;

}  // namespace

extern "C" {
int __wrap_rte_eth_allmulticast_enable(uint16_t /*port*/) { return function.all_multicast_result; }

int __wrap_rte_eth_dev_set_mc_addr_list(uint16_t /*port*/, rte_ether_addr* list, uint32_t size) {
  for (const rte_ether_addr& mac : std::span(list, size))
    function.listed.push_back(std::to_array(mac.addr_bytes));
  return function.list_result;
}

int __wrap_rte_eth_dev_set_mtu(uint16_t /*port*/, uint16_t mtu) {
  function.mtu = mtu;
  return function.mtu_result;
}
}

namespace beaver::test {
namespace {

class PortTest : public testing::Test {
 protected:
  Status Open(const VirtualFunction& played) {
    static const auto kEal =
        Must(slb::Eal::Start({"--no-pci", "--no-huge", "--no-shconf", "--no-telemetry", "-m128"}));
    function = played;
    const std::string file = folder_.Write("in.pcap", ToPcap({}));
    EXPECT_EQ(rte_eal_hotplug_add("vdev", "net_pcap0", ("rx_pcap=" + file).c_str()), 0);
    const Status status =
        slb::Port::Open(*kEal,
                        {.mtu = 1400, .multicast = slb::MulticastMacsFor(Ip("2001:db8::12:3456"))})
            .status();
    rte_eal_hotplug_remove("vdev", "net_pcap0");
    return status;
  }

  TempFolder folder_;
};

TEST_F(PortTest, ListsItsMulticastGroupsWhereAllMulticastIsRefused) {
  Must(Open({}));
  EXPECT_THAT(function.listed, ElementsAre(MacAddress{0x33, 0x33, 0xff, 0x12, 0x34, 0x56},
                                           MacAddress{0x33, 0x33, 0, 0, 0, 1}));
  Must(Open({.list_result = -ENOTSUP, .all_multicast_result = 0}));
  EXPECT_THAT(ErrorOf(Open({.list_result = -ENOTSUP})), HasSubstr("vf N trust on"));
}

TEST_F(PortTest, SetsTheMtuByItsOwnCall) {
  Must(Open({}));
  EXPECT_EQ(function.mtu, 1400);
  EXPECT_THAT(ErrorOf(Open({.mtu_result = -EINVAL})), HasSubstr("an MTU of 1400"));
}

}  // namespace
}  // namespace beaver::test
