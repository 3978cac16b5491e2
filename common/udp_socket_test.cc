// Timestamps at the system-call boundary. The fake follows the kernel's
// Documentation/networking/timestamping.rst.

#include "common/udp_socket.h"

#include <fcntl.h>
#include <net/if.h>
#include <netinet/in.h>
// The kernel's headers must follow the C library's.
#include <linux/errqueue.h>
#include <linux/ethtool.h>
#include <linux/if_vlan.h>
#include <linux/net_tstamp.h>
#include <linux/sockios.h>

#include <cstring>
#include <map>

#include "common/numbers.h"
#include "tests/support/matchers.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

constexpr int kNicIndex = 7;
constexpr int kVlanIndex = 12;

class FakeKernel : public Kernel {
 public:
  struct Queued {
    Bytes packet;
    Nanos software{};
    Nanos hardware{};
    std::optional<uint32_t> id;
    int interface = kNicIndex;
  };

  void Advance(Nanos time) {
    raw += time;
    wall += time + time * wall_percent / 100;
    nic += time + time * nic_percent / 100;
  }

  std::optional<Nanos> ReadClock(clockid_t clock) override {
    if (clock == CLOCK_MONOTONIC_RAW) return raw;
    if (clock == CLOCK_REALTIME) return wall;
    if ((clock & 7) != 3 || ~(clock >> 3) != ptp_fd) return std::nullopt;
    ++nic_readings;
    Advance(nic_reading_time);
    return nic;
  }

  UniqueFd Open(const Path& path) override {
    return UniqueFd(ptp_fd = open(path == "/dev/ptp3" ? "/dev/null" : "/nonexistent", O_RDONLY));
  }

  int Ioctl(int /*fd*/, uint64_t request, void* argument) override {
    auto& about = *static_cast<ifreq*>(argument);
    if (request == SIOCGIFVLAN) {
      std::strcpy(static_cast<vlan_ioctl_args*>(argument)->u.device2, "eth0");
      return 0;
    }
    const bool vlan = std::string_view(about.ifr_name) == "eth0.5";
    if (request == SIOCGIFINDEX) about.ifr_ifindex = vlan ? kVlanIndex : kNicIndex;
    if (request == SIOCGHWTSTAMP) std::memcpy(about.ifr_data, &setting, sizeof setting);
    if (request == SIOCSHWTSTAMP) {
      auto& asked = *reinterpret_cast<hwtstamp_config*>(about.ifr_data);
      asked.rx_filter = granted_filter.value_or(asked.rx_filter);
      setting = asked;
    }
    if (request == SIOCETHTOOL &&
        *reinterpret_cast<uint32_t*>(about.ifr_data) == ETHTOOL_GET_TS_INFO) {
      std::memcpy(about.ifr_data, &abilities, sizeof abilities);
    } else if (request == SIOCETHTOOL) {
      (vlan ? "802.1Q VLAN Support" : driver)
          .copy(reinterpret_cast<ethtool_drvinfo*>(about.ifr_data)->driver, 31);
    }
    ++ioctls[request];
    errno = EOPNOTSUPP;
    return request == refused ? -1 : 0;
  }

  int SetOption(int /*fd*/, int level, int name, int value) override {
    if (level == SOL_SOCKET) options[name] = value;
    return 0;
  }

  ssize_t Send(int /*fd*/, const msghdr& message) override {
    const auto* data = static_cast<const uint8_t*>(message.msg_iov->iov_base);
    last_sent = {Bytes(42, 0xee), {}, {}, next_id};  // The looped packet has its headers.
    last_sent.packet.insert(last_sent.packet.end(), data, data + message.msg_iov->iov_len);
    requested = 0;
    if (const cmsghdr* control = CMSG_FIRSTHDR(&message)) {
      std::memcpy(&requested, CMSG_DATA(control), sizeof requested);
    }
    if (requested != 0 && !fail_before_id) ++next_id;
    return fail_before_id ? -1 : 1;
  }

  ssize_t Receive(int /*fd*/, msghdr& message, int flags) override {
    std::deque<Queued>& queue = (flags & MSG_ERRQUEUE) != 0 ? errors : inbox;
    if (queue.empty()) return -1;
    const Queued entry = queue.front();
    queue.pop_front();
    std::ranges::copy(entry.packet, static_cast<uint8_t*>(message.msg_iov->iov_base));
    message.msg_controllen = 0;
    const bool invent = entry.software == 0ns && options[SO_TIMESTAMP] != 0;
    AddControl(message, SOL_SOCKET, SCM_TIMESTAMPING,
               scm_timestamping{
                   {ToTimespec(invent ? wall : entry.software), {}, ToTimespec(entry.hardware)}});
    AddControl(message, SOL_IP, IP_PKTINFO, in_pktinfo{.ipi_ifindex = entry.interface});
    if (entry.id) {
      sock_extended_err error{
          .ee_errno = ENOMSG, .ee_origin = SO_EE_ORIGIN_TIMESTAMPING, .ee_info = SCM_TSTAMP_SND};
      error.ee_data = *entry.id;
      AddControl(message, SOL_IP, IP_RECVERR, error);
    }
    return std::ssize(entry.packet);
  }

  Nanos raw = 1000s;
  Nanos wall = 1'700'000'000s;
  Nanos nic = 5s;
  int wall_percent = 0;
  int nic_percent = 0;
  int ptp_fd = -1;
  std::string driver = "mlx5_core";
  ethtool_ts_info abilities{.so_timestamping = SOF_TIMESTAMPING_TX_HARDWARE |
                                               SOF_TIMESTAMPING_RX_HARDWARE |
                                               SOF_TIMESTAMPING_RAW_HARDWARE,
                            .phc_index = 3,
                            .rx_filters = 1 << HWTSTAMP_FILTER_ALL};
  hwtstamp_config setting{};
  std::optional<int> granted_filter;
  int nic_readings = 0;
  Nanos nic_reading_time{};
  uint64_t refused = 0;
  std::map<uint64_t, int> ioctls;
  std::map<int, int> options = {{SO_TIMESTAMP, 1}};
  bool fail_before_id = false;
  uint32_t next_id = 0;
  uint32_t requested = 0;
  Queued last_sent;
  std::deque<Queued> errors;
  std::deque<Queued> inbox;

 private:
  template <typename T>
  static void AddControl(msghdr& message, int level, int type, const T& value) {
    auto* control = reinterpret_cast<cmsghdr*>(static_cast<char*>(message.msg_control) +
                                               message.msg_controllen);
    *control = {CMSG_LEN(sizeof value), level, type};
    std::memcpy(CMSG_DATA(control), &value, sizeof value);
    message.msg_controllen += CMSG_SPACE(sizeof value);
  }
};

class TimestampTest : public testing::Test {
 protected:
  static constexpr TimestampSource kClock = TimestampSource::kClock;
  static constexpr TimestampSource kSoftware = TimestampSource::kSoftware;
  static constexpr TimestampSource kHardware = TimestampSource::kHardware;

  uint64_t Send() {
    Bytes bytes(8);
    const uint64_t ticket = socket_.next_ticket();
    StoreBig(bytes.data(), ticket);
    socket_.SendTimed(bytes, {Ip("127.0.0.1"), 9});
    return ticket;
  }

  // These return the true time of the event, 100 us from now.
  Nanos Leaves(TimestampSource source, int interface = kNicIndex) {
    kernel_.Advance(100us);
    FakeKernel::Queued looped = kernel_.last_sent;
    (source == kHardware ? looped.hardware : looped.software) =
        source == kHardware ? kernel_.nic : kernel_.wall;
    looped.interface = interface;
    kernel_.errors.push_back(looped);
    return kernel_.raw;
  }

  Nanos Arrives(bool software, bool hardware, int interface = kNicIndex) {
    kernel_.Advance(100us);
    kernel_.inbox.push_back(
        {{1}, software ? kernel_.wall : 0ns, hardware ? kernel_.nic : 0ns, {}, interface});
    return kernel_.raw;
  }

  std::pair<Nanos, TimestampSource> Departure(uint64_t ticket) {
    kernel_.Advance(1ms);
    const Timestamp stamp = socket_.Departure(ticket).value();
    return {stamp.time, stamp.source};
  }

  std::pair<Nanos, TimestampSource> Arrival() {
    kernel_.Advance(1ms);
    const Timestamp stamp = socket_.Receive().value().arrival;
    return {stamp.time, stamp.source};
  }

  FakeKernel kernel_;
  UdpSocket socket_ = Must(UdpSocket::Bind({Ip("127.0.0.1"), 0}, kernel_));
};

TEST_F(TimestampTest, UsesHardwareStampsBothWays) {
  Must(socket_.UseHardwareStamps("eth0"));
  EXPECT_EQ(kernel_.setting.tx_type, HWTSTAMP_TX_ON);
  EXPECT_EQ(kernel_.setting.rx_filter, HWTSTAMP_FILTER_ALL);
  constexpr int kNeeded = SOF_TIMESTAMPING_RAW_HARDWARE | SOF_TIMESTAMPING_RX_HARDWARE |
                          SOF_TIMESTAMPING_OPT_ID | SOF_TIMESTAMPING_OPT_CMSG;
  EXPECT_EQ(kernel_.options[SO_TIMESTAMPING] & (kNeeded | SOF_TIMESTAMPING_OPT_TSONLY), kNeeded);
  const uint64_t ticket = Send();
  EXPECT_EQ(kernel_.requested, SOF_TIMESTAMPING_TX_HARDWARE | SOF_TIMESTAMPING_TX_SOFTWARE);
  Leaves(kSoftware);
  const Nanos left = Leaves(kHardware);
  EXPECT_EQ(Departure(ticket), std::pair(left, kHardware));
  const Nanos arrived = Arrives(true, true);
  EXPECT_EQ(Arrival(), std::pair(arrived, kHardware));
}

TEST_F(TimestampTest, NeverNarrowsTheDevicesSetting) {
  kernel_.setting = {0, HWTSTAMP_TX_ONESTEP_SYNC, HWTSTAMP_FILTER_PTP_V2_EVENT};  // ptp4l's.
  Must(socket_.UseHardwareStamps("eth0"));
  EXPECT_EQ(kernel_.setting.tx_type, HWTSTAMP_TX_ONESTEP_SYNC);
  EXPECT_EQ(kernel_.setting.rx_filter, HWTSTAMP_FILTER_ALL);
  Must(socket_.UseHardwareStamps("eth0"));
  EXPECT_EQ(kernel_.ioctls[SIOCSHWTSTAMP], 1);
}

TEST_F(TimestampTest, RefusesANicThatStampsOnlyPtp) {
  kernel_.abilities.rx_filters = 1 << HWTSTAMP_FILTER_PTP_V2_EVENT;  // As on i40e.
  EXPECT_THAT(ErrorOf(socket_.UseHardwareStamps("eth0")), HasSubstr("eth0 stamps only PTP"));
  EXPECT_EQ(kernel_.ioctls[SIOCSHWTSTAMP], 0);
  kernel_.abilities.rx_filters |= 1 << HWTSTAMP_FILTER_ALL;
  kernel_.granted_filter = HWTSTAMP_FILTER_SOME;
  EXPECT_THAT(ErrorOf(socket_.UseHardwareStamps("eth0")), HasSubstr("would not stamp every"));
}

TEST_F(TimestampTest, OnAVlanASendsStampNamesThePhysicalDevice) {
  Must(socket_.UseHardwareStamps("eth0.5"));
  const uint64_t ticket = Send();
  const Nanos left = Leaves(kHardware, kNicIndex);
  EXPECT_EQ(Departure(ticket), std::pair(left, kHardware));
  const Nanos arrived = Arrives(true, true, kVlanIndex);
  EXPECT_EQ(Arrival(), std::pair(arrived, kHardware));
  kernel_.driver = "bonding";
  EXPECT_THAT(ErrorOf(socket_.UseHardwareStamps("eth0.5")), HasSubstr("eth0 is a bond"));
}

TEST_F(TimestampTest, ARoundWithEightSlbsReadsASlowNicClockThreeTimes) {
  kernel_.nic_reading_time = 20us;
  Must(socket_.UseHardwareStamps("eth0"));
  kernel_.Advance(1s);
  kernel_.nic_readings = 0;
  std::vector<std::pair<uint64_t, Nanos>> sends;
  for (int i = 0; i < 8; ++i) {
    const uint64_t ticket = Send();
    sends.emplace_back(ticket, Leaves(kHardware));
  }
  for (const auto& [ticket, left] : sends) {
    const auto [time, source] = Departure(ticket);
    EXPECT_EQ(source, kHardware);
    EXPECT_THAT(left - time, AllOf(testing::Ge(0ns), testing::Le(20us)));
  }
  std::vector<Nanos> arrivals;
  for (int i = 0; i < 8; ++i) arrivals.push_back(Arrives(true, true));
  for (const Nanos arrived : arrivals) EXPECT_EQ(Arrival(), std::pair(arrived, kHardware));
  EXPECT_EQ(kernel_.nic_readings, 3);
}

// The stamp looks older than the last reading, though the packet came after it.
TEST_F(TimestampTest, AClockThatWasSetBackIsReadAgain) {
  Must(socket_.UseHardwareStamps("eth0"));
  kernel_.Advance(10ms);
  Send();
  kernel_.nic -= 5ms;
  const Nanos arrived = Arrives(true, true);
  EXPECT_GE(Arrival().first, arrived);
}

TEST_F(TimestampTest, SaysWhyItCannotUseTheHardware) {
  kernel_.refused = SIOCSHWTSTAMP;
  EXPECT_THAT(ErrorOf(socket_.UseHardwareStamps("eth0")),
              HasSubstr("cannot turn on hardware timestamps on eth0"));
  kernel_.refused = SIOCGHWTSTAMP;
  EXPECT_THAT(ErrorOf(socket_.UseHardwareStamps("eth0")), HasSubstr("not safe to change"));
  kernel_.abilities.phc_index = 4;
  EXPECT_THAT(ErrorOf(socket_.UseHardwareStamps("eth0")), HasSubstr("cannot open /dev/ptp4"));
  kernel_.abilities.so_timestamping = SOF_TIMESTAMPING_SOFTWARE;
  EXPECT_THAT(ErrorOf(socket_.UseHardwareStamps("eth0")),
              HasSubstr("eth0 has no hardware timestamps"));
  kernel_.driver = "bonding";
  EXPECT_THAT(ErrorOf(socket_.UseHardwareStamps("bond0")), HasSubstr("bond0 is a bond"));
}

TEST_F(TimestampTest, AMissingStampFallsBackAndIsNeverZeroOrMadeUp) {
  Must(socket_.UseHardwareStamps("eth0"));
  EXPECT_EQ(kernel_.options[SO_TIMESTAMP], 0);
  const uint64_t first = Send();  // As on igb, which holds one send stamp at a time.
  const Nanos left = Leaves(kSoftware);
  const uint64_t second = Send();
  EXPECT_EQ(Departure(first), std::pair(left, kSoftware));
  EXPECT_EQ(Departure(second), std::pair(left, kClock));
  const Nanos arrived = Arrives(true, false);
  EXPECT_EQ(Arrival(), std::pair(arrived, kSoftware));
  const Nanos unstamped = Arrives(false, false);
  EXPECT_EQ(Arrival(), std::pair(unstamped + 1ms, kClock));

  // Even if something turns SO_TIMESTAMP on, the stamp made up on reading is not taken for the
  // send.
  kernel_.options[SO_TIMESTAMP] = 1;
  const uint64_t third = Send();
  const Nanos truly = Leaves(kHardware);
  EXPECT_EQ(Departure(third), std::pair(truly, kHardware));
}

TEST_F(TimestampTest, IgnoresTheClockOfAnotherNic) {
  Must(socket_.UseHardwareStamps("eth0"));
  const Nanos before = kernel_.raw;
  const uint64_t ticket = Send();
  Leaves(kHardware, kNicIndex + 1);
  EXPECT_EQ(Departure(ticket), std::pair(before, kClock));
  const Nanos arrived = Arrives(true, true, kNicIndex + 1);
  EXPECT_EQ(Arrival(), std::pair(arrived, kSoftware));
}

TEST_F(TimestampTest, KeepsTheEarliestOfEachHopsStamps) {
  Must(socket_.UseSoftwareStamps());
  const uint64_t ticket = Send();
  const Nanos left = Leaves(kSoftware);
  Leaves(kSoftware);
  EXPECT_EQ(Departure(ticket), std::pair(left, kSoftware));
}

TEST_F(TimestampTest, PairsEachStampWithItsOwnSendWhenTheIdSlips) {
  Must(socket_.UseSoftwareStamps());
  const Nanos before = kernel_.raw;
  kernel_.fail_before_id = true;
  const uint64_t failed = Send();
  kernel_.fail_before_id = false;
  Send();  // As if a firewall refused it: it has used an id, and no stamp comes.
  const uint64_t original = Send();
  const Nanos original_left = Leaves(kSoftware);
  const uint64_t retry = Send();
  const Nanos retry_left = Leaves(kSoftware);
  EXPECT_EQ(Departure(retry), std::pair(retry_left, kSoftware));
  EXPECT_EQ(Departure(original), std::pair(original_left, kSoftware));
  EXPECT_EQ(Departure(failed), std::pair(before, kClock));
  EXPECT_EQ(Departure(failed + 1), std::pair(before, kClock));
  for (const uint64_t foreign : {uint64_t{0}, failed - 1, retry + 1}) {
    EXPECT_FALSE(socket_.Departure(foreign));
  }
}

// NTP does this to the system's clock, and ptp4l to the NIC's.
TEST_F(TimestampTest, BoundsHoldWhenTheStampsClockIsSteppedOrSlewed) {
  Must(socket_.UseHardwareStamps("eth0"));
  for (const TimestampSource source : {kSoftware, kHardware}) {
    Nanos& clock = source == kHardware ? kernel_.nic : kernel_.wall;
    for (const int percent : {0, 8, -8}) {
      (source == kHardware ? kernel_.nic_percent : kernel_.wall_percent) = percent;
      for (const Nanos step :
           std::initializer_list<Nanos>{0ns, 20us, -20us, 500us, -500us, 1s, -1s}) {
        for (const int moment : {0, 1, 2, 3}) {
          SCOPED_TRACE(fmt::format("{} %, {} ns at {}", percent, step.count(), moment));
          const uint64_t ticket = Send();
          if (moment == 0) clock += step;
          const Nanos left = Leaves(source);
          if (moment == 1) clock += step;
          const auto departure = Departure(ticket);
          if (moment == 2) clock += step;
          const Nanos arrived = Arrives(source == kSoftware, source == kHardware);
          if (moment == 3) clock += step;
          ASSERT_LE(departure.first, left);
          ASSERT_GE(Arrival().first, arrived);
        }
      }
    }
  }
}

}  // namespace
}  // namespace beaver::test
