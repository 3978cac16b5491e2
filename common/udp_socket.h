#pragma once

#include <array>
#include <optional>
#include <span>
#include <vector>

#include "common/address.h"
#include "common/clock_bridge.h"
#include "common/nic_clock.h"

namespace beaver {

// From worst to best.
enum class TimestampSource : uint8_t { kClock, kSoftware, kHardware };

// A bound on when a datagram left or arrived, on CLOCK_MONOTONIC_RAW whatever its source. So bounds
// from different sources can be compared.
struct Timestamp {
  Nanos time{};
  TimestampSource source = TimestampSource::kClock;
};

// A bound, non-blocking UDP socket for small datagrams. It belongs to one thread.
class UdpSocket {
 public:
  struct Received {
    std::span<const uint8_t> bytes;  // Valid until the next Receive.
    Endpoint from;
    Timestamp arrival;  // It had arrived by then.
  };

  static StatusOr<UdpSocket> Bind(const Endpoint& local, Kernel& kernel = Kernel::Real());

  // Without these, times come from reading the clock before a send and after a receive. With them,
  // that is still so for any datagram whose stamp is missing or cannot be trusted.
  Status UseSoftwareStamps();
  Status UseHardwareStamps(const std::string& interface);

  // Best effort, as UDP is: returns whether the kernel took the datagram.
  bool Send(std::span<const uint8_t> bytes, const Endpoint& to) {
    return Transmit(bytes, to, false);
  }

  // The bytes must differ from those of any other recent send, for instance by holding the ticket.
  uint64_t next_ticket() const { return next_ticket_; }
  void SendTimed(std::span<const uint8_t> bytes, const Endpoint& to);
  // It had not left before then. Nothing for a ticket that is not one of the recent ones.
  std::optional<Timestamp> Departure(uint64_t ticket);

  std::optional<Received> Receive();

  int fd() const { return fd_.get(); }

 private:
  struct Sent {
    std::vector<uint8_t> bytes;
    Nanos before{};
    std::array<std::optional<Nanos>, 3> stamps;  // By source.
  };
  struct Message;

  UdpSocket(UniqueFd fd, Kernel& kernel);

  Status SetStampFlags(int flags);
  bool Transmit(std::span<const uint8_t> bytes, const Endpoint& to, bool stamped);
  std::optional<Message> Read(int flags, std::span<uint8_t> buffer);
  void ReadSystemClock();
  void ReadNicClockSince(Nanos time);  // Unless it has been read after that raw time.
  void CollectSendStamps();
  Sent* FindSent(uint32_t kernel_id, std::span<const uint8_t> packet);
  Sent* SentOf(uint64_t ticket);  // Null if it is not remembered.
  ClockBridge* BridgeFor(TimestampSource source, const Message& message);

  UniqueFd fd_;
  Kernel* kernel_;
  std::optional<ClockBridge> software_;
  std::optional<ClockBridge> hardware_;
  NicClock nic_;
  Nanos nic_read_at_{};
  uint64_t first_ticket_;
  uint64_t next_ticket_;
  uint32_t ticket_of_id_zero_;  // Its low half. A failed send moves it.
  std::vector<Sent> sent_;
  std::array<uint8_t, 2048> buffer_{};
};

// The address that this host sends from to reach `remote`. Sends nothing.
StatusOr<IpAddress> SourceAddressTowards(const Endpoint& remote);

}  // namespace beaver
