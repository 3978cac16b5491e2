#include "backend-xdp/host.h"

#include <fmt/format.h>

#include <set>

namespace beaver::backend {

StatusOr<std::unique_ptr<Host>> Host::Open(const Settings& settings, Datapath& datapath) {
  for (const std::string& interface : settings.interfaces) {
    RETURN_IF_ERROR(Attachment::CheckAvailable(interface));
  }
  std::unique_ptr<Host> host(new Host(settings, datapath));
  ASSIGN_OR_RETURN(host->watch_,
                   InterfaceWatch::Open(settings.interfaces, settings.ignore_interfaces));
  return host;
}

Status Host::Apply(const HostPlan& plan) {
  CheckCoverage();
  if (!network_) {
    ASSIGN_OR_RETURN(network_, HostNetwork::Open(settings_.interfaces));
  }
  RETURN_IF_ERROR(network_->Apply(plan, watch_->smallest_mtu()));
  RETURN_IF_ERROR(datapath_.Configure(plan, watch_->smallest_mtu()));
  for (const std::string& interface : settings_.interfaces) {
    if (attachments_.contains(interface)) continue;
    ASSIGN_OR_RETURN(auto attachment, Attachment::Attach(interface, datapath_, settings_.xdp_mode));
    attachments_[interface] = std::move(attachment);
    NoteLapse();
  }
  return OkStatus();
}

void Host::Withdraw() {
  attachments_.clear();
  network_.reset();
}

bool Host::Poll() {
  CheckCoverage();
  return std::exchange(changed_, false);
}

void Host::CheckCoverage() {
  const size_t lost =
      std::erase_if(attachments_, [](const auto& entry) { return !entry.second->Intact(); });
  const InterfaceWatch::Changes changes = watch_->Poll();
  if (changes.any || lost != 0) changed_ = true;
  if (changes.lapse || attachments_.size() != settings_.interfaces.size()) NoteLapse();
}

void Host::NoteLapse() { last_lapse_ = datapath_.Now(); }

SeenBypass Host::LastBypass() {
  CheckCoverage();
  const std::optional<SeenBypass> packet = datapath_.LastBypass();
  if (packet && packet->time > last_lapse_) return *packet;
  return SeenBypass{last_lapse_, BEAVER_BYPASS_UNWATCHED_INTERFACE};
}

std::string Host::XdpModes() const {
  std::set<std::string_view> modes;
  for (const auto& [name, attachment] : attachments_) {
    modes.insert(attachment->native() ? "xdp_native" : "xdp_generic");
  }
  return fmt::format("{}", fmt::join(modes, ","));
}

std::string Host::Problem() const {
  if (watch_->unwatched().empty()) return "";
  return fmt::format("interface {} is in neither interfaces nor ignore_interfaces",
                     Quoted(watch_->unwatched()));
}

}  // namespace beaver::backend
