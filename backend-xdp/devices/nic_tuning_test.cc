// At the system-call boundary, with a NIC that starts as ixgbe does.

#include "backend-xdp/devices/nic_tuning.h"

#include <linux/ethtool.h>

#include <cstring>

#include "tests/support/matchers.h"
#include "tests/support/packets.h"
#include "tests/support/temp_folder.h"

namespace beaver::test {
namespace {

using backend::HostJournal;
using backend::NicTuning;

constexpr uint64_t kAddresses = RXH_IP_SRC | RXH_IP_DST;
constexpr uint64_t kAddressesAndPorts = kAddresses | RXH_L4_B_0_1 | RXH_L4_B_2_3;

class FakeNic : public Kernel {
 public:
  static constexpr uint32_t kChecksum = 1;
  static constexpr uint32_t kStripping = 2;

  int Ioctl(int /*fd*/, uint64_t /*request*/, void* argument) override {
    void* data = static_cast<ifreq*>(argument)->ifr_data;
    auto* hash = static_cast<ethtool_rxnfc*>(data);
    const uint32_t command = hash->cmd;
    if (command == ETHTOOL_GSSET_INFO) static_cast<ethtool_sset_info*>(data)->data[0] = 2;
    if (command == ETHTOOL_GSTRINGS) {
      auto* names = reinterpret_cast<char*>(static_cast<ethtool_gstrings*>(data)->data);
      std::strcpy(names, "rx-checksum");
      std::strcpy(names + ETH_GSTRING_LEN, "rx-vlan-hw-parse");
    }
    if (command == ETHTOOL_GFEATURES)
      static_cast<ethtool_gfeatures*>(data)->features[0].active = features;
    if (command == ETHTOOL_GRXRINGS) hash->data = 8;
    if (command == ETHTOOL_GRXFH) hash->data = hashes[hash->flow_type];
    if (command != ETHTOOL_SFEATURES && command != ETHTOOL_SRXFH) return 0;
    ++changes;
    if (fixed) return command == ETHTOOL_SFEATURES ? ETHTOOL_F_UNSUPPORTED : -1;
    if (command == ETHTOOL_SRXFH) {
      hashes[hash->flow_type] = hash->data;
    } else {
      const auto& change = static_cast<ethtool_sfeatures*>(data)->features[0];
      features = (features & ~change.valid) | change.requested;
    }
    return 0;
  }

  uint32_t features = kChecksum | kStripping;
  std::map<uint32_t, uint64_t> hashes = {{UDP_V4_FLOW, kAddresses}, {UDP_V6_FLOW, kAddresses}};
  bool fixed = false;
  int changes = 0;
};

class NicTuningTest : public testing::Test {
 protected:
  NicTuning Tuning(bool may_change) {
    return {may_change, journal_, [this] { journal_.Save(file_); }, nic_};
  }

  TempFolder folder_;
  const Path file_ = folder_.path() / "web0.changes";
  FakeNic nic_;
  HostJournal journal_;
};

TEST_F(NicTuningTest, ChangesWhatIsNeededAndALaterAgentPutsItBack) {
  NicTuning tuning = Tuning(true);
  const NicTuning::State state = tuning.Apply({{"eth0", {}}}).at("eth0");
  EXPECT_FALSE(state.checks_checksums);
  EXPECT_TRUE(state.strips_tags);
  EXPECT_EQ(nic_.features, FakeNic::kStripping);
  EXPECT_EQ(nic_.hashes[UDP_V4_FLOW], kAddressesAndPorts);
  EXPECT_FALSE(tuning.Apply({{"eth0", {true, true}}}).at("eth0").strips_tags);
  EXPECT_EQ(nic_.hashes, (std::map<uint32_t, uint64_t>{{UDP_V4_FLOW, kAddresses},
                                                       {UDP_V6_FLOW, kAddressesAndPorts}}));

  journal_ = Must(HostJournal::Load(file_));  // As saved ahead of the last change.
  EXPECT_TRUE(Tuning(false).Apply({{"eth0", {}}}).at("eth0").checks_checksums);
  EXPECT_EQ(nic_.features, FakeNic().features);
  EXPECT_EQ(nic_.hashes, FakeNic().hashes);
  EXPECT_EQ(journal_, HostJournal());
}

TEST_F(NicTuningTest, AsksADriverThatRefusesOnlyOnceAndGivesAdvice) {
  nic_.fixed = true;
  NicTuning tuning = Tuning(true);
  for (int i = 0; i < 3; ++i) EXPECT_TRUE(tuning.Apply({{"eth0", {}}}).at("eth0").checks_checksums);
  EXPECT_EQ(nic_.changes, 2);
  Findings findings;
  tuning.Examine(findings);
  ASSERT_EQ(findings.size(), 1);
  EXPECT_THAT(findings[0].problem(), HasSubstr("eth0 does not hash UDP ports"));
}

TEST_F(NicTuningTest, TheJournalFollowsARenameWithinOneBoot) {
  Tuning(true).Apply({{"eth0", {}}});
  journal_.FollowRenames({{7, {7, "eth0"}}});
  journal_.Save(file_);
  for (const bool rebooted : {false, true}) {
    journal_ = Must(HostJournal::Load(file_));
    if (rebooted) journal_.boot = "another";
    journal_.FollowRenames({{7, {7, "lan0"}}});
    EXPECT_EQ(journal_.old_nic_settings.begin()->first.interface, rebooted ? "eth0" : "lan0");
  }
}

TEST_F(NicTuningTest, TheJournalOfTheFirstReleaseOpens) {
  const HostJournal journal = Must(HostJournal::Load(folder_.Write("old.changes", R"(version: 1
old_sysctls:
  - {path: "/proc/sys/net/ipv4/conf/eth0/accept_local", value: "0\n"}
  - {path: "/proc/sys/net/ipv4/conf/eth0/arp_announce", value: "0\n"}
  - {path: "/proc/sys/net/ipv4/conf/eth0/arp_ignore", value: "0\n"}
ipv6_vips:
  - "2001:db8:100::10"
interfaces:
  - "eth0"
)")));
  EXPECT_EQ(journal, (HostJournal{{{"/proc/sys/net/ipv4/conf/eth0/accept_local", "0\n"},
                                   {"/proc/sys/net/ipv4/conf/eth0/arp_announce", "0\n"},
                                   {"/proc/sys/net/ipv4/conf/eth0/arp_ignore", "0\n"}},
                                  {Ip("2001:db8:100::10")},
                                  {"eth0"}}));
}

}  // namespace
}  // namespace beaver::test
