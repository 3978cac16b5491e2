#include "slb/control/neighbors.h"

#include <algorithm>

namespace beaver::slb {

const Subnet* Neighbors::SubnetFor(const IpAddress& other) const {
  const auto found = std::ranges::find(
      subnets_, other.is_v4(), [](const Subnet& subnet) { return subnet.address.address.is_v4(); });
  return found == subnets_.end() ? nullptr : &*found;
}

std::optional<IpAddress> Neighbors::NextHopTo(const IpAddress& destination) const {
  const Subnet* subnet = SubnetFor(destination);
  if (subnet == nullptr) return std::nullopt;
  return subnet->address.Contains(destination) ? destination : subnet->gateway;
}

const Neighbors::NextHop* Neighbors::FindNextHop(const IpAddress& destination) const {
  const auto hop = NextHopTo(destination);
  const auto found = hop ? next_hops_.find(*hop) : next_hops_.end();
  return found == next_hops_.end() ? nullptr : &found->second;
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
  const NextHop* hop = FindNextHop(destination);
  return hop == nullptr ? std::nullopt : hop->mac;
}

bool Neighbors::CanReach(const IpAddress& destination) const {
  const NextHop* hop = FindNextHop(destination);
  return hop != nullptr && hop->reachable();
}

Neighbors::Reaction Neighbors::OnFrame(std::span<const uint8_t> frame,
                                       SteadyClock::time_point now) {
  const std::optional<NeighborMessage> message = NeighborMessage::Parse(frame);
  if (!message) return {.malformed = true};
  // With no VLAN of its own, the port is not on that of a tagged frame.
  if (const uint16_t vlan = Link::Parse(frame)->vlan; vlan != 0 && vlan != vlan_) return {};

  Reaction reaction;
  if (const auto found = next_hops_.find(message->sender); found != next_hops_.end()) {
    reaction.learned = found->second.mac != message->sender_mac;
    found->second = {message->sender_mac, now + kRefreshInterval};
  }
  const Subnet* subnet = SubnetFor(message->target);
  if (message->question && subnet != nullptr && message->target == subnet->address.address) {
    reaction.reply = NeighborMessage{false, mac_, message->target, message->sender}.ToFrame(
        message->sender_mac, vlan_);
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
    NextHop& hop = next_hops_[address];
    const NeighborMessage request{true, mac_, SubnetFor(address)->address.address, address};
    requests.push_back(request.ToFrame(hop.unanswered == 0 ? hop.mac : std::nullopt, vlan_));
    hop.next_request = now + kRetryInterval;
    hop.unanswered = std::min(hop.unanswered, kMostUnanswered) + 1;
  }
  return requests;
}

std::vector<Neighbors::Frame> Neighbors::Introductions() const {
  std::vector<Frame> frames;
  for (const Subnet& subnet : subnets_) {
    const IpAddress& own = subnet.address.address;
    frames.push_back(NeighborMessage{own.is_v4(), mac_, own, own}.ToFrame(std::nullopt, vlan_));
  }
  return frames;
}

std::string Neighbors::Problem() const {
  if (unroutable_) {
    const Subnet* subnet = SubnetFor(*unroutable_);
    if (subnet == nullptr) {
      return fmt::format("backend {} needs the SLB to have an address of the same family",
                         unroutable_->ToString());
    }
    return fmt::format("backend {} is outside {} and no gateway is set", unroutable_->ToString(),
                       subnet->address.ToString());
  }
  for (const auto& [address, hop] : next_hops_) {
    if (hop.reachable()) continue;
    return fmt::format("no {} from {}", address.is_v4() ? "ARP reply" : "neighbour advertisement",
                       address.ToString());
  }
  return "";
}

}  // namespace beaver::slb
