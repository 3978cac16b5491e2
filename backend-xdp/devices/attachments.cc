#include "backend-xdp/devices/attachments.h"

#include <bpf/bpf.h>
#include <fmt/ranges.h>

#include <ranges>

namespace beaver::backend {
namespace {

constexpr const char* kUnknownTags =
    "its VLANs do not show which tag a packet needs when it is sent back to an SLB";

// The kernel changes no device's XDP while one above it has a program, so each pass frees the next
// lower ones.
Status RemoveXdpBut(const Links& links, const DeviceStack& kept) {
  std::vector<const Link*> left;
  for (const auto& [index, link] : links) {
    if (!kept.xdp.contains(index) && XdpHook::IsOn(link)) left.push_back(&link);
  }
  Status failure;
  const auto remove = [&](const Link* link) {
    const Status status = XdpHook::Remove(*link);
    if (!status.ok()) failure = status;
    return status.ok();
  };
  while (std::erase_if(left, remove) != 0) {
  }
  return left.empty() ? OkStatus() : failure;
}

Status RemoveEgressBut(nl_sock* socket, const Links& links, const DeviceStack& kept) {
  Status status;
  for (const auto& [index, link] : links) {
    if (!kept.egress.contains(index)) status.Update(EgressHook::Remove(socket, link));
  }
  return status;
}

}  // namespace

StatusOr<UniqueFd> Attachments::FindPredecessor(const Links& links, const DeviceStack& stack) {
  if (!stack.unusable.empty()) return Failure("{}", stack.unusable);
  uint32_t newest = 0;
  for (const auto& [index, link] : links) {
    if (stack.xdp.contains(index)) RETURN_IF_ERROR(XdpHook::CheckFree(link));
    if (XdpHook::IsOn(link)) newest = std::max(newest, link.xdp_program);
  }
  return UniqueFd(newest != 0 ? bpf_prog_get_fd_by_id(newest) : -1);
}

Status Attachments::RemoveAll() {
  // Without this right, every program would look like another's, and be left.
  if (uint32_t id = 0; bpf_prog_get_next_id(0, &id) == -EPERM) {
    return SystemError(EPERM, "removing the BPF programs needs root, or CAP_SYS_ADMIN");
  }
  ASSIGN_OR_RETURN(const auto socket, OpenRouteSocket());
  ASSIGN_OR_RETURN(const Links links, ListLinks(socket.get()));
  Status status = RemoveXdpBut(links, {});
  status.Update(RemoveEgressBut(socket.get(), links, {}));
  return status;
}

Status Attachments::Apply(const DeviceStack& stack) {
  std::erase_if(xdp_, [&](const auto& hook) {
    const auto device = stack.xdp.find(hook.first);
    if (device == stack.xdp.end() || mode_ != XdpMode::kAuto) return false;
    return hook.second.native() ? !device->second.tags
                                : device->second.tags && hook.second.why_generic() == kUnknownTags;
  });
  if (tidy_ && AreWhere(stack)) return OkStatus();
  tidy_ = false;
  std::erase_if(xdp_, [&](const auto& hook) { return !stack.xdp.contains(hook.first); });
  std::erase_if(egress_, [&](const auto& hook) { return !stack.egress.contains(hook.first); });

  // tc goes first, so that no reply leaves untranslated.
  ASSIGN_OR_RETURN(const Links links, ListLinks(socket_.get()));
  journal_.interfaces.clear();
  for (const auto& [index, link] : links) {
    if (stack.xdp.contains(index) || stack.egress.contains(index))
      journal_.interfaces.insert(link.name);
    if (!stack.egress.contains(index) || egress_.contains(index)) continue;
    ASSIGN_OR_RETURN(EgressHook hook,
                     EgressHook::Attach(socket_.get(), link, datapath_.egress_fd()));
    egress_.emplace(index, std::move(hook));
  }
  RETURN_IF_ERROR(RemoveEgressBut(socket_.get(), links, stack));
  RETURN_IF_ERROR(RemoveXdpBut(links, stack));
  RETURN_IF_ERROR(AttachMissingXdp(links, stack));
  std::erase_if(journal_.why_generic,
                [&](const auto& entry) { return !journal_.interfaces.contains(entry.first); });
  tidy_ = true;
  return OkStatus();
}

// A macvlan's program is in the way of any change to the device beneath it, so it comes last.
Status Attachments::AttachMissingXdp(Links links, const DeviceStack& stack) {
  for (auto& [index, link] : links) {
    if (!stack.xdp.contains(index) || !stack.xdp.contains(link.lower) ||
        xdp_.contains(link.lower) || !XdpHook::IsOn(link))
      continue;
    RETURN_IF_ERROR(XdpHook::Remove(link));
    link.xdp_program = 0;
    xdp_.erase(index);
  }
  for (const bool upper : {false, true}) {
    for (const auto& [index, link] : links) {
      if (stack.xdp.contains(index) && !xdp_.contains(index) &&
          stack.xdp.contains(link.lower) == upper)
        RETURN_IF_ERROR(AttachXdp(link, stack.xdp.at(index)));
    }
  }
  return OkStatus();
}

Status Attachments::AttachXdp(const Link& link, const DeviceStack::XdpDevice& device) {
  if (const auto found = splitting_.find(link.index); found != splitting_.end()) {
    if (found->second == 0) found->second = link.mtu;
    if (found->second != link.mtu) splitting_.erase(found);
  }
  const std::string why_generic = WhyGeneric(link, device);
  if (mode_ == XdpMode::kNative && !why_generic.empty()) {
    return Failure("native XDP cannot work on {}: {}; set xdp_mode to auto", link.name,
                   why_generic);
  }
  ASSIGN_OR_RETURN(XdpHook hook, XdpHook::Attach(link, datapath_.ingress_fd(), why_generic,
                                                 mode_ == XdpMode::kNative));
  journal_.why_generic.erase(link.name);
  if (!hook.native()) journal_.why_generic[link.name] = hook.why_generic();
  xdp_.emplace(link.index, std::move(hook));
  return OkStatus();
}

// Empty if native XDP is worth a try.
std::string Attachments::WhyGeneric(const Link& link, const DeviceStack::XdpDevice& device) const {
  if (mode_ == XdpMode::kGeneric) return "xdp_mode was generic when it was attached";
  if (splitting_.contains(link.index)) {
    return fmt::format("at an MTU of {}, its driver keeps headers out of the first buffer",
                       link.mtu);
  }
  if (mode_ == XdpMode::kNative) return "";
  if (!device.tags) return kUnknownTags;
  if (link.xdp_native || !XdpHook::IsOn(link)) return "";
  // A try would leave the device with no program for a moment.
  const auto noted = journal_.why_generic.find(link.name);
  if (noted == journal_.why_generic.end()) return "an earlier agent attached it so";
  return noted->second == kUnknownTags ? "" : noted->second;
}

void Attachments::Forget() {
  xdp_.clear();
  egress_.clear();
}

bool Attachments::DropDisturbed() {
  const int splitting = datapath_.TakeSplittingDevice();
  if (IsNative(splitting)) splitting_.emplace(splitting, 0);
  const size_t xdp = std::erase_if(xdp_, [&](const auto& hook) {
    return !hook.second.Intact(socket_.get()) || (hook.first == splitting && hook.second.native());
  });
  return std::erase_if(egress_, [](const auto& hook) { return !hook.second.Intact(); }) + xdp != 0;
}

bool Attachments::DropEgress(const std::set<int>& devices) {
  return std::erase_if(egress_, [&](const auto& hook) { return devices.contains(hook.first); }) !=
         0;
}

bool Attachments::AreWhere(const DeviceStack& stack) const {
  return std::ranges::equal(std::views::keys(xdp_), std::views::keys(stack.xdp)) &&
         std::ranges::equal(std::views::keys(egress_), stack.egress);
}

bool Attachments::Cover(const DeviceStack& stack) const {
  return AreWhere(stack) && Obstacle().empty();
}

bool Attachments::IsNative(int device) const {
  const auto hook = xdp_.find(device);
  return hook != xdp_.end() && hook->second.native();
}

std::string Attachments::XdpModes() const {
  std::set<std::string_view> modes;
  for (const auto& [index, hook] : xdp_) modes.insert(hook.native() ? "xdp_native" : "xdp_generic");
  return fmt::format("{}", fmt::join(modes, ","));
}

std::string Attachments::Obstacle() const {
  for (const auto& [index, hook] : egress_) {
    if (!hook.obstacle().empty()) return hook.obstacle();
  }
  return "";
}

void Attachments::Examine(const Links& links, Findings& findings) const {
  if (!Obstacle().empty()) {
    AddFinding(findings, v1::SEVERITY_PROBLEM, "interface",
               Obstacle() + ", so stamps may be lost and every snapshot is rejected",
               "give that filter a priority of 2 or more");
  }
  for (const auto& [index, hook] : xdp_) {
    const auto link = links.find(index);
    if (hook.native() || link == links.end()) continue;
    const bool stacked =
        link->second.kind == Link::Kind::kBridge || link->second.kind == Link::Kind::kVlan;
    AddFinding(findings, v1::SEVERITY_ADVICE, "xdp",
               fmt::format("XDP on {} is generic, which is slower: {}", link->second.name,
                           hook.why_generic()),
               stacked ? "in backend.yaml, name the NIC beneath it in interfaces"
                       : "if that can be mended, then stop the agent, run \"beaver-backend "
                         "detach\", and start it again");
  }
}

}  // namespace beaver::backend
