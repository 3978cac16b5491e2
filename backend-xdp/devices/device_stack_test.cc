#include "backend-xdp/devices/device_stack.h"

#include <fmt/ranges.h>

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

using backend::DeviceStack;
using backend::Link;

class DeviceStackTest : public testing::Test {
 protected:
  DeviceStackTest() { Add("lo", Link::Kind::kLoopback).ethernet = false; }

  Link& Add(const std::string& name, Link::Kind kind = Link::Kind::kNic,
            const std::vector<std::string>& ports = {}) {
    const auto index = static_cast<int>(links_.size() + 1);
    for (const std::string& port : ports) Get(port).master = index;
    return links_[index] = {index, name, kind};
  }

  Link& AddVlan(const std::string& lower, uint16_t id, uint32_t type = 0x8100) {
    Link& vlan = Add(fmt::format("{}.{}", lower, id), Link::Kind::kVlan);
    vlan.lower = Get(lower).index;
    vlan.vlan_tag = type << 16 | id;
    return vlan;
  }

  void AddBond() {
    Add("eth0");
    Add("eth1");
    Add("bond0", Link::Kind::kBond, {"eth0", "eth1"});
  }

  Link& Get(const std::string& name) {
    for (auto& [index, link] : links_) {
      if (link.name == name) return link;
    }
    throw std::out_of_range(name);
  }

  DeviceStack Find(const std::string& home, const backend::DeviceChoice& choice) {
    return DeviceStack::Find(links_, choice, Get(home).index);
  }

  // Each XDP device has its tags in brackets, or "?", and then the VLANs that it ignores.
  std::string Places(const std::string& home, const backend::DeviceChoice& choice) {
    const DeviceStack stack = Find(home, choice);
    std::string text = "xdp";
    for (const auto& [index, device] : stack.xdp) {
      text += " " + links_[index].name;
      text += device.tags ? fmt::format("[{:x}]", fmt::join(*device.tags, " ")) : "?";
      for (const auto& [id, name] : device.ignored_vlans) text += fmt::format("-{}", id);
    }
    text += "; tc";
    for (const int index : stack.egress) text += " " + links_[index].name;
    if (!stack.ignored.empty()) text += "; ignored";
    for (const int index : stack.ignored) text += " " + links_[index].name;
    return stack.unwatched.empty() ? text : text + "; " + stack.unwatched;
  }

  backend::Links links_;
};

TEST_F(DeviceStackTest, AnyDeviceOfAStackGivesTheSamePlaces) {
  AddBond();
  AddVlan("bond0", 10).mtu = 9000;
  AddVlan("bond0", 20);
  for (const char* name : {"eth0", "eth1", "bond0", "bond0.10", "bond0.20"}) {
    EXPECT_EQ(Places("bond0.10", {{name}}),
              "xdp eth0[8100000a] eth1[8100000a]; tc bond0 bond0.10 bond0.20");
    EXPECT_EQ(Find("bond0.10", {{name}}).mtu, 9000);
  }
  EXPECT_EQ(Places("bond0.10", {{"eth1", "bond0.10"}}), Places("bond0.10", {{"bond0"}}));
}

TEST_F(DeviceStackTest, TheDeviceWithTheAddressIsNeverIgnoredAboveAWatchedOne) {
  Add("eth0");
  Add("veth0", Link::Kind::kOther);
  Add("br0", Link::Kind::kBridge, {"eth0", "veth0"});
  EXPECT_EQ(Places("br0", {{"eth0"}, {"br0", "veth*"}}), "xdp eth0[]; tc br0; ignored veth0");
  EXPECT_EQ(Places("br0", {{"eth0"}, {"br0"}}), "xdp eth0[] veth0[]; tc br0");
}

TEST_F(DeviceStackTest, ABridgeNamedFromAboveKeepsXdpForItself) {
  AddBond();
  Add("br0", Link::Kind::kBridge, {"bond0"});
  AddVlan("br0", 10);
  EXPECT_EQ(Places("br0.10", {{"br0.10"}}), "xdp br0[8100000a]; tc br0 br0.10");
  EXPECT_THAT(Find("br0.10", {{"br0"}}).bottom, ElementsAre(Get("eth0").index, Get("eth1").index));
  Get("br0").filters_vlans = true;
  EXPECT_EQ(Places("br0.10", {{"eth0"}}), "xdp eth0? eth1?; tc br0 br0.10");
}

TEST_F(DeviceStackTest, AVlanUnderABridgeLeadsDownUnlessItsLowerIsIgnored) {
  Add("eth0");
  AddVlan("eth0", 10);
  Add("br0", Link::Kind::kBridge, {"eth0.10"});
  EXPECT_EQ(Places("br0", {{"br0"}}), "xdp eth0[8100000a]; tc eth0 br0");
  EXPECT_EQ(Places("br0", {{"br0"}, {"eth0"}}), "xdp br0[]; tc br0; ignored eth0");
}

TEST_F(DeviceStackTest, AnIgnoredVlanIsPassedOverByItsTag) {
  AddBond();
  AddVlan("bond0", 10);
  AddVlan("bond0", 20);
  EXPECT_EQ(Places("bond0.10", {{"bond0.10"}, {"bond0.*"}}),
            "xdp eth0[8100000a]-20 eth1[8100000a]-20; tc bond0 bond0.10 bond0.20");
  EXPECT_EQ(Places("bond0.10", {{"bond0.10"}, {"bond0*"}}),
            "xdp bond0.10[]; tc bond0.10; ignored eth0 eth1 bond0 bond0.20");
  Add("br0", Link::Kind::kBridge, {"bond0.20"});  // Which is not ignored.
  EXPECT_THAT(Places("bond0.10", {{"eth0"}, {"bond0.20"}}), Not(HasSubstr("-20")));
}

TEST_F(DeviceStackTest, KnowsTwoTagsButNotWhichVlanAnAddressElsewhereUses) {
  Add("eth0");
  EXPECT_EQ(Places("lo", {{"eth0"}}), "xdp eth0[]; tc eth0");
  AddVlan("eth0", 1, 0x88a8);
  AddVlan("eth0.1", 2);
  EXPECT_THAT(Places("eth0.1.2", {{"eth0"}}), HasSubstr("xdp eth0[88a80001 81000002];"));
  EXPECT_THAT(Places("lo", {{"eth0"}}), HasSubstr("xdp eth0?;"));
}

TEST_F(DeviceStackTest, SaysWhereAPacketCouldArriveUnseen) {
  Add("eth0");
  Add("eth1").up = false;
  Add("veth0", Link::Kind::kOther);
  Add("docker0", Link::Kind::kBridge, {"veth0"});
  EXPECT_EQ(Places("eth0", {{"eth0"}, {"docker0"}}), "xdp eth0[]; tc eth0; ignored veth0 docker0");
  Get("eth1").up = true;
  EXPECT_THAT(Places("eth0", {{"eth0"}, {"docker0"}}), HasSubstr("\"eth1\" is in neither"));
  Add("mac0", Link::Kind::kMacvlan).lower = Get("eth0").index;
  EXPECT_THAT(Places("mac0", {{"eth0"}, {"docker0", "eth1"}}), HasSubstr("from its siblings"));
  EXPECT_EQ(Places("mac0", {{"eth0"}, {"docker0", "eth1", "mac0"}}),
            "xdp eth0[]; tc eth0; ignored eth1 veth0 docker0");
  EXPECT_THAT(Places("eth0", {{"eth0", "mac0"}, {"docker0", "eth1"}}),
              testing::StartsWith("xdp eth0[] mac0[]; tc eth0; ignored eth1 veth0 docker0"));
  EXPECT_TRUE(Find("eth1", {{"eth0"}, {"eth1"}}).home_unwatched);
  Get("eth1").kind = Link::Kind::kInternal;
  EXPECT_FALSE(Find("eth1", {{"eth0"}, {"eth1"}}).home_unwatched);
  EXPECT_EQ(Find("eth0", {{"eth9"}}).mtu, 0);
  EXPECT_EQ(Find("eth0", {{"lo"}}).unusable, "\"lo\" is not an Ethernet interface");
  EXPECT_EQ(Find("eth0", {{"eth9"}}).unusable, "there is no interface \"eth9\"");
}

}  // namespace
}  // namespace beaver::test
