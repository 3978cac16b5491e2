#include "slb/neighbors.h"

#include <algorithm>

#include "slb/packet.h"

namespace beaver::slb {
namespace {

// Offsets within a frame, and values, from RFC 826.
constexpr size_t kArpKindOffset = 14;
constexpr size_t kArpSenderMac = 22;
constexpr size_t kArpSenderAddress = 28;
constexpr size_t kArpTargetMac = 32;
constexpr size_t kArpTargetAddress = 38;
constexpr size_t kArpFrameSize = 42;
constexpr size_t kShortestFrame = 60;
// Hardware type, protocol type and their sizes, leaving the operation's 16 bits zero.
constexpr uint64_t kArpEthernetIpv4 = 0x0001'0800'06'04'0000;
constexpr uint16_t kArpRequest = 1;
constexpr uint16_t kArpReply = 2;
constexpr MacAddress kBroadcastMac = {0xff, 0xff, 0xff, 0xff, 0xff, 0xff};

}  // namespace

std::optional<IpAddress> Neighbors::NextHopTo(const IpAddress& destination) const {
  return address_.Contains(destination) ? destination : gateway_;
}

void Neighbors::SetDestinations(std::span<const IpAddress> destinations) {
  std::map<IpAddress, NextHop> wanted;
  unroutable_.reset();
  for (const IpAddress& destination : destinations) {
    if (const auto hop = NextHopTo(destination)) {
      wanted[*hop] = next_hops_[*hop];
    } else {
      unroutable_ = destination;
    }
  }
  next_hops_ = std::move(wanted);
}

std::optional<MacAddress> Neighbors::Resolve(const IpAddress& destination) const {
  const auto hop = NextHopTo(destination);
  const auto found = hop ? next_hops_.find(*hop) : next_hops_.end();
  return found == next_hops_.end() ? std::nullopt : found->second.mac;
}

Neighbors::Reaction Neighbors::OnFrame(std::span<const uint8_t> frame,
                                       SteadyClock::time_point now) {
  if (frame.size() < kArpFrameSize) return {.malformed = true};
  const uint64_t operation = LoadBig<uint64_t>(&frame[kArpKindOffset]) ^ kArpEthernetIpv4;
  MacAddress sender_mac;
  std::copy_n(&frame[kArpSenderMac], sender_mac.size(), sender_mac.begin());
  const bool multicast_sender = (sender_mac[0] & 1) != 0;
  if ((operation != kArpRequest && operation != kArpReply) || multicast_sender) {
    return {.malformed = true};
  }
  const IpAddress sender = IpAddress::FromV4(LoadBig<uint32_t>(&frame[kArpSenderAddress]));
  const IpAddress target = IpAddress::FromV4(LoadBig<uint32_t>(&frame[kArpTargetAddress]));

  Reaction reaction;
  if (const auto found = next_hops_.find(sender); found != next_hops_.end()) {
    reaction.learned = found->second.mac != sender_mac;
    found->second = {sender_mac, now + kRefreshInterval};
  }
  if (operation == kArpRequest && target == address_.address) {
    reaction.reply = Build(kArpReply, sender_mac, sender);
  }
  return reaction;
}

std::vector<Neighbors::Frame> Neighbors::Poll(SteadyClock::time_point now) {
  constexpr size_t kMostAtOnce = 256;  // Their answers must fit in the queue from the workers.
  std::vector<std::pair<SteadyClock::time_point, IpAddress>> due;
  for (const auto& [address, hop] : next_hops_) {
    if (hop.next_request <= now) due.emplace_back(hop.next_request, address);
  }
  std::ranges::sort(due);
  due.resize(std::min(due.size(), kMostAtOnce));

  std::vector<Frame> requests;
  for (const auto& [since, address] : due) {
    next_hops_[address].next_request = now + kRetryInterval;
    requests.push_back(Build(kArpRequest, kBroadcastMac, address));
  }
  return requests;
}

std::string Neighbors::Problem() const {
  if (unroutable_) {
    return fmt::format("backend {} is outside {} and no gateway is set", unroutable_->ToString(),
                       address_.ToString());
  }
  for (const auto& [address, hop] : next_hops_) {
    if (!hop.mac) return fmt::format("no ARP reply from {}", address.ToString());
  }
  return "";
}

Neighbors::Frame Neighbors::Build(uint16_t operation, const MacAddress& to_mac,
                                  const IpAddress& to) const {
  Frame frame(kShortestFrame);
  std::ranges::copy(to_mac, frame.begin());
  std::ranges::copy(mac_, &frame[6]);
  StoreBig(&frame[12], kEtherTypeArp);
  StoreBig(&frame[kArpKindOffset], kArpEthernetIpv4 | operation);
  std::ranges::copy(mac_, &frame[kArpSenderMac]);
  StoreBig(&frame[kArpSenderAddress], address_.address.v4());
  if (operation == kArpReply) std::ranges::copy(to_mac, &frame[kArpTargetMac]);
  StoreBig(&frame[kArpTargetAddress], to.v4());
  return frame;
}

}  // namespace beaver::slb
