#include "common/udp_socket.h"

#include <netinet/in.h>
// The kernel's headers must follow the C library's.
#include <linux/errqueue.h>
#include <linux/net_tstamp.h>

#include <algorithm>
#include <cstring>

#include "common/daemon.h"

namespace beaver {
namespace {

constexpr size_t kSendsRemembered = 16384;
constexpr uint64_t kLargestSlip = 256;
// A send's bound widens by the clocks' drift since the reading before it: 100 ns at 100 ppm.
constexpr Nanos kNicReadingLife = 1ms;
// Send stamps are asked for one datagram at a time, so that only timed ones use up an OPT_ID.
constexpr int kSoftwareFlags =
    SOF_TIMESTAMPING_RX_SOFTWARE | SOF_TIMESTAMPING_SOFTWARE | SOF_TIMESTAMPING_OPT_ID;
constexpr int kHardwareFlags = kSoftwareFlags | SOF_TIMESTAMPING_RX_HARDWARE |
                               SOF_TIMESTAMPING_RAW_HARDWARE | SOF_TIMESTAMPING_OPT_TX_SWHW |
                               SOF_TIMESTAMPING_OPT_CMSG;

template <typename T>
T ControlData(const cmsghdr* control) {
  T value{};
  std::memcpy(&value, CMSG_DATA(control), std::min(sizeof value, control->cmsg_len - CMSG_LEN(0)));
  return value;
}

}  // namespace

struct UdpSocket::Message {
  void Note(const cmsghdr* control) {
    const std::pair kind(control->cmsg_level, control->cmsg_type);
    if (kind == std::pair<int, int>(SOL_SOCKET, SCM_TIMESTAMPING)) {
      const auto times = ControlData<scm_timestamping>(control);
      stamps = {0ns, FromTimespec(times.ts[0]), FromTimespec(times.ts[2])};
    } else if (kind == std::pair<int, int>(SOL_IP, IP_PKTINFO)) {
      interface = ControlData<in_pktinfo>(control).ipi_ifindex;
    } else if (kind == std::pair<int, int>(SOL_IPV6, IPV6_PKTINFO)) {
      interface = static_cast<int>(ControlData<in6_pktinfo>(control).ipi6_ifindex);
    } else if (kind == std::pair<int, int>(SOL_IP, IP_RECVERR) ||
               kind == std::pair<int, int>(SOL_IPV6, IPV6_RECVERR)) {
      const auto error = ControlData<sock_extended_err>(control);
      if (error.ee_origin == SO_EE_ORIGIN_TIMESTAMPING && error.ee_info == SCM_TSTAMP_SND) {
        send_id = error.ee_data;
      }
    }
  }

  Nanos StampOf(TimestampSource source) const { return stamps[static_cast<size_t>(source)]; }

  std::span<const uint8_t> bytes;
  Endpoint from;
  std::array<Nanos, 3> stamps{};  // By source. Zero where there is none.
  int interface = 0;
  std::optional<uint32_t> send_id;
};

// Tickets start at random, so that an answer to an earlier process matches none.
UdpSocket::UdpSocket(UniqueFd fd, Kernel& kernel)
    : fd_(std::move(fd)),
      kernel_(&kernel),
      first_ticket_((RandomBits() >> 1) + 1),
      next_ticket_(first_ticket_),
      ticket_of_id_zero_(first_ticket_) {}

StatusOr<UdpSocket> UdpSocket::Bind(const Endpoint& local, Kernel& kernel) {
  const sockaddr_storage address = local.ToSockaddr();
  UniqueFd fd(socket(address.ss_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!fd.valid() ||
      bind(fd.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    return ErrnoError("cannot listen on UDP {}", local.ToString());
  }
  // Room for one answer from each of thousands of members. Without privileges, rmem_max caps it.
  constexpr int kBufferBytes = 8 << 20;
  if (kernel.SetOption(fd.get(), SOL_SOCKET, SO_RCVBUFFORCE, kBufferBytes) != 0) {
    kernel.SetOption(fd.get(), SOL_SOCKET, SO_RCVBUF, kBufferBytes);
  }
  return UdpSocket(std::move(fd), kernel);
}

Status UdpSocket::SetStampFlags(int flags) {
  // With SO_TIMESTAMP on as well, the kernel would make up a stamp where there is none.
  if (kernel_->SetOption(fd(), SOL_SOCKET, SO_TIMESTAMP, 0) != 0 ||
      kernel_->SetOption(fd(), SOL_SOCKET, SO_TIMESTAMPING, flags) != 0) {
    return ErrnoError("the kernel refuses SO_TIMESTAMPING");
  }
  software_.emplace(*kernel_, CLOCK_REALTIME);
  ReadSystemClock();
  return OkStatus();
}

Status UdpSocket::UseSoftwareStamps() { return SetStampFlags(kSoftwareFlags); }

Status UdpSocket::UseHardwareStamps(const std::string& interface) {
  ASSIGN_OR_RETURN(nic_, NicClock::Enable(*kernel_, interface));
  kernel_->SetOption(fd(), SOL_IP, IP_PKTINFO, 1);
  kernel_->SetOption(fd(), SOL_IPV6, IPV6_RECVPKTINFO, 1);
  RETURN_IF_ERROR(SetStampFlags(kHardwareFlags));
  hardware_.emplace(*kernel_, nic_.id());
  ReadNicClockSince(Nanos::max());
  return OkStatus();
}

void UdpSocket::ReadSystemClock() {
  if (software_) software_->Read();
}

// A reading can take tens of microseconds, as on ice, so one serves all the events before it.
void UdpSocket::ReadNicClockSince(Nanos time) {
  if (!hardware_ || nic_read_at_ > time) return;
  nic_read_at_ = kernel_->RawTime();
  hardware_->Read();
}

// Null if the message has no such stamp, or has it from another NIC's clock.
ClockBridge* UdpSocket::BridgeFor(TimestampSource source, const Message& message) {
  if (message.StampOf(source) == 0ns) return nullptr;
  if (source == TimestampSource::kSoftware) return software_ ? &*software_ : nullptr;
  return hardware_ && nic_.interfaces.contains(message.interface) ? &*hardware_ : nullptr;
}

bool UdpSocket::Transmit(std::span<const uint8_t> bytes, const Endpoint& to, bool stamped) {
  sockaddr_storage address = to.ToSockaddr();
  iovec data{const_cast<uint8_t*>(bytes.data()), bytes.size()};
  msghdr message{&address, sizeof address, &data, 1};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(uint32_t))> control{};
  if (stamped) {
    message.msg_control = control.data();
    message.msg_controllen = control.size();
    const uint32_t flags =
        SOF_TIMESTAMPING_TX_SOFTWARE | (hardware_ ? SOF_TIMESTAMPING_TX_HARDWARE : 0);
    cmsghdr* request = CMSG_FIRSTHDR(&message);
    *request = {CMSG_LEN(sizeof flags), SOL_SOCKET, SO_TIMESTAMPING};
    std::memcpy(CMSG_DATA(request), &flags, sizeof flags);
  }
  return kernel_->Send(fd(), message) >= 0;
}

void UdpSocket::SendTimed(std::span<const uint8_t> bytes, const Endpoint& to) {
  if (hardware_) ReadNicClockSince(kernel_->RawTime() - kNicReadingLife);
  ReadSystemClock();
  if (sent_.size() < kSendsRemembered) sent_.emplace_back();
  Sent& sent = *SentOf(next_ticket_++);
  sent.bytes.assign(bytes.begin(), bytes.end());
  sent.stamps = {};
  sent.before = kernel_->RawTime();
  Transmit(bytes, to, software_.has_value());
}

UdpSocket::Sent* UdpSocket::SentOf(uint64_t ticket) {
  const bool remembered = ticket < next_ticket_ && next_ticket_ - ticket <= sent_.size();
  return remembered ? &sent_[(ticket - first_ticket_) % kSendsRemembered] : nullptr;
}

std::optional<Timestamp> UdpSocket::Departure(uint64_t ticket) {
  if (SentOf(ticket) == nullptr) return std::nullopt;
  const Sent& sent = *SentOf(ticket);
  if (!sent.stamps[static_cast<size_t>(hardware_ ? TimestampSource::kHardware
                                                 : TimestampSource::kSoftware)]) {
    CollectSendStamps();
  }
  Timestamp best{sent.before};
  for (const TimestampSource source : {TimestampSource::kSoftware, TimestampSource::kHardware}) {
    const std::optional<Nanos>& stamp = sent.stamps[static_cast<size_t>(source)];
    if (stamp && *stamp >= best.time) best = {*stamp, source};
  }
  return best;
}

std::optional<UdpSocket::Message> UdpSocket::Read(int flags, std::span<uint8_t> buffer) {
  sockaddr_storage from{};
  iovec data{buffer.data(), buffer.size()};
  alignas(cmsghdr) std::array<char, 512> control;
  msghdr header{&from, sizeof from, &data, 1, control.data(), control.size()};
  const ssize_t size = kernel_->Receive(fd(), header, flags);
  if (size < 0) return std::nullopt;
  Message message{buffer.first(size), Endpoint::FromSockaddr(from)};
  for (cmsghdr* entry = CMSG_FIRSTHDR(&header); entry != nullptr;
       entry = CMSG_NXTHDR(&header, entry)) {
    message.Note(entry);
  }
  ReadSystemClock();
  return message;
}

void UdpSocket::CollectSendStamps() {
  if (!software_ || sent_.empty()) return;
  struct Stamp {
    Sent* sent;
    TimestampSource source;
    const ClockBridge* bridge;
    Nanos time;
  };
  std::vector<Stamp> stamps;
  std::array<uint8_t, 512> buffer;
  while (const std::optional<Message> message = Read(MSG_ERRQUEUE, buffer)) {
    Sent* sent = message->send_id ? FindSent(*message->send_id, message->bytes) : nullptr;
    // A hardware stamp's message has no software stamp, unless the kernel made one up.
    const auto source = message->StampOf(TimestampSource::kHardware) != 0ns
                            ? TimestampSource::kHardware
                            : TimestampSource::kSoftware;
    const ClockBridge* bridge = BridgeFor(source, *message);
    if (sent != nullptr && bridge != nullptr)
      stamps.push_back({sent, source, bridge, message->StampOf(source)});
  }
  if (std::ranges::count(stamps, TimestampSource::kHardware, &Stamp::source) != 0)
    ReadNicClockSince(Nanos::max());
  for (const auto& [sent, source, bridge, stamp] : stamps) {
    // Each virtual device on the way stamps it again. The first stamp stands, even a useless one.
    const Nanos time = bridge->Earliest(stamp, sent->before).value_or(Nanos::min());
    std::optional<Nanos>& kept = sent->stamps[static_cast<size_t>(source)];
    kept = std::min(kept.value_or(time), time);
  }
}

// OPT_ID says where to look, and the packet's own bytes prove the match. They are needed because a
// send that fails may or may not have used up an id.
UdpSocket::Sent* UdpSocket::FindSent(uint32_t kernel_id, std::span<const uint8_t> packet) {
  const auto matching = [&](uint64_t ticket) -> Sent* {
    Sent* sent = SentOf(ticket);
    if (sent == nullptr || sent->bytes.size() > packet.size() ||
        !std::ranges::equal(sent->bytes, packet.last(sent->bytes.size()))) {
      return nullptr;
    }
    ticket_of_id_zero_ = static_cast<uint32_t>(ticket) - kernel_id;
    return sent;
  };
  const auto age = static_cast<uint32_t>(next_ticket_ - ticket_of_id_zero_ - kernel_id);
  Sent* sent = matching(next_ticket_ - age);
  for (uint64_t back = 1; sent == nullptr && back <= kLargestSlip; ++back) {
    sent = matching(next_ticket_ - back);
  }
  return sent;
}

std::optional<UdpSocket::Received> UdpSocket::Receive() {
  const std::optional<Message> message = Read(0, buffer_);
  if (!message) {
    CollectSendStamps();  // Or they would keep the socket readable.
    return std::nullopt;
  }
  Timestamp best{kernel_->RawTime()};
  for (const TimestampSource source : {TimestampSource::kSoftware, TimestampSource::kHardware}) {
    const ClockBridge* bridge = BridgeFor(source, *message);
    if (bridge == nullptr) continue;
    // The kernel's stamp is the later one, and shows whether the last reading came after both.
    if (source == TimestampSource::kHardware) ReadNicClockSince(best.time);
    const std::optional<Nanos> time = bridge->Latest(message->StampOf(source));
    if (time && *time <= best.time) best = {*time, source};
  }
  return Received{message->bytes, message->from, best};
}

StatusOr<IpAddress> SourceAddressTowards(const Endpoint& remote) {
  sockaddr_storage address = remote.ToSockaddr();
  socklen_t size = sizeof address;
  const UniqueFd fd(socket(address.ss_family, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (connect(fd.get(), reinterpret_cast<const sockaddr*>(&address), size) != 0 ||
      getsockname(fd.get(), reinterpret_cast<sockaddr*>(&address), &size) != 0) {
    return ErrnoError("no route to {}", remote.address.ToString());
  }
  return Endpoint::FromSockaddr(address).address;
}

}  // namespace beaver
