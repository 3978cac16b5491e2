#include "backend-xdp/host.h"

#include <fmt/format.h>
#include <spdlog/spdlog.h>

#include <set>

#include "backend-xdp/host_findings.h"

namespace beaver::backend {

namespace {

Path JournalFile(const Settings& settings) {
  return settings.member.state_dir / (settings.member.name + ".changes");
}

Status Undo(const Settings& settings, HostJournal& journal) {
  journal.interfaces.insert(settings.interfaces.begin(), settings.interfaces.end());
  for (const std::string& interface : std::exchange(journal.interfaces, {}))
    Attachment::Remove(interface);
  ASSIGN_OR_RETURN(HostNetwork network, HostNetwork::Open(settings.interfaces));
  const Status status = network.Remove(journal);
  journal.Save(JournalFile(settings));
  return status;
}

}  // namespace

Status DetachHost(const Settings& settings) {
  HostJournal journal = HostJournal::Load(JournalFile(settings));
  return Undo(settings, journal);
}

Host::Host(Settings settings, Datapath& datapath, HostNetwork network)
    : settings_(std::move(settings)),
      datapath_(datapath),
      network_(std::move(network)),
      journal_(HostJournal::Load(JournalFile(settings_))) {}

StatusOr<std::unique_ptr<Host>> Host::Open(const Settings& settings, Datapath& datapath) {
  ASSIGN_OR_RETURN(HostNetwork network, HostNetwork::Open(settings.interfaces));
  std::unique_ptr<Host> host(new Host(settings, datapath, std::move(network)));
  ASSIGN_OR_RETURN(host->watch_,
                   InterfaceWatch::Open(settings.interfaces, settings.ignore_interfaces));
  return host;
}

Status Host::Apply(const HostPlan& plan) {
  const HostJournal before = journal_;
  const Status status = Change(plan);
  if (journal_ != before) journal_.Save(JournalFile(settings_));
  return status;
}

Status Host::Change(const HostPlan& plan) {
  CheckCoverage();
  RETURN_IF_ERROR(network_.Apply(plan, mtu(), journal_));
  RETURN_IF_ERROR(datapath_.Configure(plan, mtu()));
  std::erase_if(journal_.interfaces, [&](const std::string& interface) {
    const bool dropped = std::ranges::count(settings_.interfaces, interface) == 0;
    if (dropped) Attachment::Remove(interface);
    return dropped;
  });
  for (const std::string& interface : settings_.interfaces) {
    if (attachments_.contains(interface)) continue;
    journal_.interfaces.insert(interface);
    ASSIGN_OR_RETURN(const Attachment attachment,
                     Attachment::Attach(interface, datapath_, settings_.xdp_mode));
    attachments_.emplace(interface, attachment);
    NoteLapse();
  }
  return OkStatus();
}

void Host::Withdraw() {
  attachments_.clear();
  if (const Status status = Undo(settings_, journal_); !status.ok()) spdlog::error(Message(status));
}

bool Host::Poll() {
  CheckCoverage();
  return std::exchange(changed_, false);
}

void Host::CheckCoverage() {
  const size_t lost =
      std::erase_if(attachments_, [](const auto& entry) { return !entry.second.Intact(); });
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
    modes.insert(attachment.native() ? "xdp_native" : "xdp_generic");
  }
  return fmt::format("{}", fmt::join(modes, ","));
}

std::string Host::Problem() const {
  if (watch_->unwatched().empty()) return "";
  return fmt::format("interface {} is in neither interfaces nor ignore_interfaces",
                     Quoted(watch_->unwatched()));
}

void Host::Examine(Findings& findings) const {
  if (!Problem().empty()) {
    AddFinding(findings, v1::SEVERITY_PROBLEM, "interface",
               Problem() + ", so every snapshot is rejected",
               "in backend.yaml, add it to interfaces or, if the service gets nothing through it, "
               "to ignore_interfaces");
  }
  for (const auto& [name, attachment] : attachments_) {
    CheckReversePathFilter(name, findings);
    if (attachment.native()) continue;
    AddFinding(
        findings, v1::SEVERITY_ADVICE, "xdp",
        fmt::format("XDP on {} is generic, which is slower", name),
        "set xdp_mode to native in backend.yaml; if that fails, the driver lacks XDP at this MTU");
  }
  ListBypassSources(datapath_, findings);
}

}  // namespace beaver::backend
