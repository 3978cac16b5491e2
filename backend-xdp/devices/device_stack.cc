#include "backend-xdp/devices/device_stack.h"

#include <fnmatch.h>
#include <linux/if_ether.h>

#include <algorithm>

#include "backend-xdp/bpf/layout.h"

namespace beaver::backend {
namespace {

class StackFinder {
 public:
  StackFinder(const Links& links, const DeviceChoice& choice, int home)
      : links_(links), choice_(choice), home_(home) {
    for (const auto& [index, link] : links) {
      if (links.contains(link.lower)) Join(link.lower, index);
      if (IsPort(link)) Join(index, link.master);
    }
  }

  DeviceStack Find() {
    for (const std::string& name : choice_.named) AddNamed(name);
    for (const int index : covered_) Place(links_.at(index));
    for (const auto& [index, link] : links_) Account(link);
    stack_.mtu = SmallestMtu();
    return stack_;
  }

 private:
  using Kind = Link::Kind;

  void Join(int lower, int upper) {
    uppers_[lower].push_back(upper);
    lowers_[upper].push_back(lower);
  }

  // A port delivers to the host only through its bond or bridge.
  bool IsPort(const Link& link) const {
    const auto master = links_.find(link.master);
    return master != links_.end() &&
           (master->second.kind == Kind::kBond || master->second.kind == Kind::kBridge);
  }

  bool IsNamed(const Link& link) const { return std::ranges::count(choice_.named, link.name) != 0; }

  bool MatchesPattern(const Link& link) const {
    return !IsNamed(link) && std::ranges::any_of(choice_.ignored, [&](const std::string& pattern) {
      return fnmatch(pattern.c_str(), link.name.c_str(), 0) == 0;
    });
  }

  bool IsIgnored(int index) const { return index != home_ && MatchesPattern(links_.at(index)); }

  void AddNamed(const std::string& name) {
    const auto found =
        std::ranges::find(links_, name, [](auto& entry) { return entry.second.name; });
    if (found == links_.end()) {
      stack_.unusable = fmt::format("there is no interface {}", Quoted(name));
    } else if (!found->second.ethernet) {
      stack_.unusable = fmt::format("{} is not an Ethernet interface", Quoted(name));
    } else {
      named_.push_back(found->first);
      Cover(found->first);
    }
  }

  void Cover(int index) {
    if (!covered_.insert(index).second) return;
    for (const int lower : lowers_[index]) {
      if (LeadsDown(links_.at(index), links_.at(lower))) Cover(lower);
    }
    for (const int upper : uppers_[index]) {
      Cover(upper);
      if (links_.at(upper).kind != Kind::kBridge) continue;
      for (const int port : lowers_[upper]) {
        if (!IsIgnored(port)) Cover(port);
      }
    }
  }

  // XDP on a bridge would not see what else arrives beneath a port that is a VLAN.
  bool LeadsDown(const Link& link, const Link& lower) const {
    if (link.kind == Kind::kBridge) {
      return lower.kind == Kind::kVlan && !IsIgnored(lower.index) && links_.contains(lower.lower) &&
             !IsIgnored(lower.lower);
    }
    return link.kind == Kind::kBond || (link.kind == Kind::kVlan && !IsIgnored(lower.index));
  }

  // A macvlan's siblings reach it by no lower device. But with XDP on both, the second program
  // would take what the first has unwrapped for a bypass.
  bool WatchesSiblings(const Link& link) const {
    return link.kind == Kind::kMacvlan && IsNamed(link) && link.index != home_;
  }

  void Place(const Link& link) {
    const bool lowest = std::ranges::none_of(lowers_[link.index],
                                             [&](int lower) { return covered_.contains(lower); });
    if ((lowest && link.kind != Kind::kBond) || WatchesSiblings(link)) {
      DeviceStack::XdpDevice& device = stack_.xdp[link.index] = {TagsFor(link.index)};
      FindIgnoredVlans(link.index, device);
      FindBottom(link.index);
    }
    if (IsPort(link)) return;
    stack_.ip.insert(link.index);
    stack_.has_vlans = stack_.has_vlans || HasVlansAbove(link.index);
    // A macvlan's packets go on, unchanged, through its lower device.
    if (lowest || link.kind != Kind::kMacvlan) stack_.egress.insert(link.index);
  }

  void FindBottom(int index) {
    if (lowers_[index].empty()) stack_.bottom.insert(index);
    for (const int lower : lowers_[index]) FindBottom(lower);
  }

  // The devices above `from`, up to `to`. Nothing if `to` is not at or above it.
  std::optional<std::vector<int>> WayUp(int from, int to) {
    if (from == to) return std::vector<int>();
    for (const int upper : uppers_[from]) {
      std::optional<std::vector<int>> way = WayUp(upper, to);
      if (!way) continue;
      way->insert(way->begin(), upper);
      return way;
    }
    return std::nullopt;
  }

  bool HasVlansAbove(int index) {
    return std::ranges::any_of(uppers_[index], [&](int upper) {
      const Link& link = links_.at(upper);
      return link.kind == Kind::kVlan || link.filters_vlans || HasVlansAbove(upper);
    });
  }

  std::optional<std::vector<uint32_t>> TagsFor(int index) {
    std::vector<uint32_t> tags;
    const std::optional<std::vector<int>> way = WayUp(index, home_);
    if (!way) return HasVlansAbove(index) ? std::nullopt : std::optional(tags);
    for (const int upper : *way) {
      const Link& link = links_.at(upper);
      if (link.filters_vlans) return std::nullopt;
      if (link.kind == Kind::kVlan) tags.push_back(link.vlan_tag);
    }
    return tags.size() <= BEAVER_MOST_VLAN_TAGS ? std::optional(tags) : std::nullopt;
  }

  bool IsIgnoredWithAllAbove(int index) {
    return IsIgnored(index) && std::ranges::all_of(uppers_[index], [&](int upper) {
             return IsIgnoredWithAllAbove(upper);
           });
  }

  // Only those whose tag is the outermost.
  void FindIgnoredVlans(int index, DeviceStack::XdpDevice& device) {
    for (const int upper : uppers_[index]) {
      const Link& link = links_.at(upper);
      if (link.kind == Kind::kBond || link.kind == Kind::kBridge) FindIgnoredVlans(upper, device);
      if (link.vlan_tag >> 16 == ETH_P_8021Q && IsIgnoredWithAllAbove(upper)) {
        device.ignored_vlans[static_cast<uint16_t>(link.vlan_tag)] = link.name;
      }
    }
  }

  bool ArrivesWatched(const Link& link) const {
    return covered_.contains(link.index) ||
           (IsPort(link) &&
            (stack_.xdp.contains(link.master) ||
             (!covered_.contains(link.master) && ArrivesWatched(links_.at(link.master)))));
  }

  bool ArrivesIgnored(const Link& link) const {
    return MatchesPattern(link) || (IsPort(link) && ArrivesIgnored(links_.at(link.master)));
  }

  void Account(const Link& link) {
    if (link.kind == Kind::kLoopback) return;
    const bool watched = ArrivesWatched(link);
    const bool ignored = ArrivesIgnored(link);
    if (ignored && !watched && link.index != home_) stack_.ignored.insert(link.index);
    if (link.index == home_) stack_.home_unwatched = !watched && link.kind != Kind::kInternal;
    if (ignored || !link.up) return;
    if (!watched) {
      stack_.unwatched = fmt::format("interface {} is in neither interfaces nor ignore_interfaces",
                                     Quoted(link.name));
      stack_.remedy =
          "add it to interfaces or, if the service gets nothing through it, to ignore_interfaces";
    } else if (link.kind == Kind::kMacvlan && covered_.contains(link.lower) &&
               !stack_.xdp.contains(link.index)) {
      stack_.unwatched =
          fmt::format("interface {} gets packets from its siblings that XDP on {} cannot see",
                      Quoted(link.name), links_.at(link.lower).name);
      stack_.remedy =
          "add it to ignore_interfaces; or else name it in interfaces, and ignore the device "
          "beneath it";
    }
  }

  // The device with the address speaks for its own stack.
  uint32_t SmallestMtu() {
    std::set<int> own_stack;
    if (covered_.contains(home_)) AddConnected(home_, own_stack);
    uint32_t mtu = named_.empty() ? 0 : UINT16_MAX;
    for (const int index : named_) {
      mtu = std::min(mtu, links_.at(own_stack.contains(index) ? home_ : index).mtu);
    }
    return mtu;
  }

  void AddConnected(int index, std::set<int>& found) {
    if (!found.insert(index).second) return;
    for (const int lower : lowers_[index]) AddConnected(lower, found);
    for (const int upper : uppers_[index]) AddConnected(upper, found);
  }

  const Links& links_;
  const DeviceChoice& choice_;
  const int home_;
  std::map<int, std::vector<int>> uppers_;
  std::map<int, std::vector<int>> lowers_;
  std::vector<int> named_;
  std::set<int> covered_;  // With XDP on or beneath them.
  DeviceStack stack_;
};

}  // namespace

DeviceStack DeviceStack::Find(const Links& links, const DeviceChoice& choice, int home) {
  return StackFinder(links, choice, home).Find();
}

}  // namespace beaver::backend
