#include "backend-xdp/host/host.h"

#include <spdlog/spdlog.h>

#include <ranges>

#include "backend-xdp/host/connection_reset.h"
#include "backend-xdp/host/host_findings.h"
#include "common/model/site.h"

namespace beaver::backend {

namespace {

// Attaching makes events of its own, and the agent has to look again to be sure of its place.
constexpr int kAttachRounds = 3;
constexpr Nanos kBetweenSysctlChecks = 20ms;

Path JournalFile(const Settings& settings) {
  return settings.member.state_dir / (settings.member.name + ".changes");
}

HostJournal LoadJournalOrWarn(const Settings& settings) {
  const StatusOr<HostJournal> journal = HostJournal::Load(JournalFile(settings));
  if (!journal.ok() && !absl::IsNotFound(journal.status()))
    spdlog::warn("cannot undo an earlier agent's changes: {}", Message(journal.status()));
  return journal.value_or(HostJournal());
}

Status Undo(const Links& links, HostJournal& journal) {
  Status status = Attachments::RemoveAll();
  if (absl::IsPermissionDenied(status)) return status;
  if (status.ok()) {
    journal.interfaces.clear();
    journal.why_generic.clear();
  }
  journal.FollowRenames(links);
  NicTuning(false, journal, nullptr).Apply({});
  ASSIGN_OR_RETURN(HostNetwork network, HostNetwork::Open());
  status.Update(network.Remove(journal));
  journal.FollowRenames(links);
  return status;
}

}  // namespace

Status DetachHost(const Settings& settings) {
  ASSIGN_OR_RETURN(const auto socket, OpenRouteSocket());
  ASSIGN_OR_RETURN(const Links links, ListLinks(socket.get()));
  const bool attached = std::ranges::any_of(std::views::values(links), XdpHook::IsOn);
  const StatusOr<HostJournal> loaded = HostJournal::Load(JournalFile(settings));
  HostJournal journal = loaded.value_or(HostJournal());
  Status status = Undo(links, journal);
  if (loaded.ok()) {
    journal.Save(JournalFile(settings));
  } else if (attached || !absl::IsNotFound(loaded.status())) {
    status.Update(
        Failure("the programs and routes are gone, but sysctls, NIC settings and IPv6 VIPs may "
                "remain, for lack of their record: {}",
                Message(loaded.status())));
  }
  return status;
}

Host::Host(Settings settings, Datapath& datapath, std::unique_ptr<InterfaceWatch> watch,
           HostNetwork network, Netlink<nl_sock> socket)
    : settings_(std::move(settings)),
      datapath_(datapath),
      watch_(std::move(watch)),
      network_(std::move(network)),
      journal_(LoadJournalOrWarn(settings_)),
      saved_(journal_),
      attachments_(std::move(socket), datapath, settings_.xdp_mode, journal_),
      tuning_(settings_.tune_nics, journal_, [this] { SaveJournal(); }) {}

StatusOr<std::unique_ptr<Host>> Host::Open(const Settings& settings, Datapath& datapath,
                                           std::unique_ptr<InterfaceWatch> watch) {
  ASSIGN_OR_RETURN(HostNetwork network, HostNetwork::Open());
  ASSIGN_OR_RETURN(Netlink<nl_sock> socket, OpenRouteSocket());
  return std::unique_ptr<Host>(
      new Host(settings, datapath, std::move(watch), std::move(network), std::move(socket)));
}

Status Host::Apply(const HostPlan& plan) {
  const Status status = Change(plan);
  SaveJournal();
  return status;
}

void Host::SaveJournal() {
  journal_.FollowRenames(watch_->links());
  if (journal_ != std::exchange(saved_, journal_)) journal_.Save(JournalFile(settings_));
}

Status Host::Change(const HostPlan& plan) {
  RETURN_IF_ERROR(watch_->SetAddress(plan.address));
  CheckCoverage();
  journal_.FollowRenames(watch_->links());
  const DeviceStack& stack = watch_->stack();
  if (!stack.unusable.empty()) return Failure("{}", stack.unusable);
  RETURN_IF_ERROR(SetUpNetwork(plan));
  RETURN_IF_ERROR(datapath_.Configure(plan, mtu()));
  TuneNics(plan);
  for (int round = 0; round < kAttachRounds; ++round) {
    const bool covered = attachments_.Cover(stack);
    RETURN_IF_ERROR(DescribeDevices());
    RETURN_IF_ERROR(attachments_.Apply(stack));
    if (covered) break;
    NoteLapse(BEAVER_BYPASS_PROGRAM_DISPLACED);
    CheckCoverage();
  }
  RETURN_IF_ERROR(DescribeDevices());
  if (plan.fence == v1::FENCE_STAGE_CLOSED) return ResetGroupConnections(plan);
  // A promotion follows a stage that has reset them already.
  const bool refuses = RefusesClients(plan.site) && plan.site != v1::SITE_STAGE_PROMOTING;
  return refuses ? ResetClientConnections(plan) : OkStatus();
}

// The agent's own deletions look like another tool's, so it goes round until none is left.
Status Host::SetUpNetwork(const HostPlan& plan) {
  for (int round = 0; round < kAttachRounds; ++round) {
    std::vector<std::string> ip_devices;
    for (const int device : watch_->stack().ip)
      ip_devices.push_back(watch_->links().at(device).name);
    RETURN_IF_ERROR(network_.Apply(plan, ip_devices, mtu(), journal_));
    if (std::exchange(disturbed_, false)) NoteLapse(BEAVER_BYPASS_PROGRAM_DISPLACED);
    CheckCoverage();
    if (!disturbed_) break;
  }
  return OkStatus();
}

void Host::TuneNics(const HostPlan& plan) {
  const DeviceStack& stack = watch_->stack();
  std::map<std::string, NicTuning::Needs> nics;
  for (const int device : stack.bottom) {
    const Link& link = watch_->links().at(device);
    const auto xdp = stack.xdp.find(device);
    if (link.kind != Link::Kind::kNic) continue;  // A veth, say, passes on what others did.
    nics[link.name] = {
        .ipv6 = !plan.address.is_v4(),
        .visible_tags = xdp != stack.xdp.end() && !xdp->second.ignored_vlans.empty()};
  }
  nics_ = tuning_.Apply(nics);
}

bool Host::ShowsTags(int device) const {
  const auto nic = nics_.find(watch_->links().at(device).name);
  return nic != nics_.end() && !nic->second.strips_tags;
}

Status Host::DescribeDevices() {
  const DeviceStack& stack = watch_->stack();
  DeviceRules rules{.has_vlans = stack.has_vlans};
  for (const int device : stack.ignored) rules.ignored.emplace(device, 0);
  for (const int device : stack.egress) {
    if (!stack.xdp.contains(device)) rules.own_macs.insert(watch_->links().at(device).mac);
  }
  for (const auto& [index, device] : stack.xdp) {
    // Where the outer tag is stripped, an inner one could pass for it.
    for (const auto& [vlan, name] : device.ignored_vlans) {
      if (ShowsTags(index)) rules.ignored.emplace(index, vlan);
    }
    // Generic XDP sends a frame back with the tag that the kernel has kept for it.
    if (device.tags && !device.tags->empty() && attachments_.IsNative(index))
      rules.wire_tags[index] = *device.tags;
  }
  rules.verify_checksums = std::ranges::any_of(stack.bottom, [&](int device) {
    const auto nic = nics_.find(watch_->links().at(device).name);
    return nic == nics_.end() || nic->second.checks_checksums;
  });
  return datapath_.SetDevices(rules);
}

void Host::Withdraw() {
  attachments_.Forget();
  if (const Status status = Undo(watch_->links(), journal_); !status.ok())
    spdlog::error(Message(status));
  SaveJournal();
}

bool Host::TakeChange() {
  CheckCoverage();
  const bool routes = network_.routes().TakeChange();
  return std::exchange(changed_, false) || routes;
}

// Asking after the hooks waits for any change that is under way, so its event is there to read.
void Host::CheckCoverage() {
  bool displaced = attachments_.DropDisturbed();
  const InterfaceWatch::Changes changes = watch_->Poll();
  displaced = attachments_.DropEgress(changes.egress) || displaced;
  if (changes.links) network_.routes().NoteLinkChange();
  bool removed = changes.removed;
  if (const auto now = SteadyClock::now(); now >= next_sysctl_check_) {
    next_sysctl_check_ = now + kBetweenSysctlChecks;
    removed = removed || !network_.SysctlsHold();
  }
  disturbed_ = disturbed_ || removed;
  if (changes.any || displaced || removed) changed_ = true;
  if (disturbed_ || changes.moved || !attachments_.Cover(watch_->stack()))
    NoteLapse(BEAVER_BYPASS_PROGRAM_DISPLACED);
  if (changes.unwatched) NoteLapse(BEAVER_BYPASS_UNWATCHED_INTERFACE);
}

void Host::NoteLapse(beaver_bypass kind) { last_lapse_ = {datapath_.Now(), kind}; }

SeenBypass Host::LastBypass() {
  CheckCoverage();
  const std::optional<SeenBypass> packet = datapath_.LastBypass();
  return packet && packet->time > last_lapse_.time ? *packet : last_lapse_;
}

std::string Host::Problem() const {
  const DeviceStack& stack = watch_->stack();
  if (!stack.unwatched.empty()) return stack.unwatched;
  if (!stack.home_unwatched) return attachments_.Obstacle();
  return fmt::format("its address is on {}, which is ignored",
                     Quoted(watch_->links().at(watch_->home()).name));
}

void Host::Examine(Findings& findings) const {
  const DeviceStack& stack = watch_->stack();
  const Links& links = watch_->links();
  if (!stack.unwatched.empty()) {
    AddFinding(findings, v1::SEVERITY_PROBLEM, "interface",
               stack.unwatched + ", so every snapshot is rejected",
               "in backend.yaml, " + stack.remedy);
  } else if (stack.home_unwatched) {
    AddFinding(findings, v1::SEVERITY_PROBLEM, "interface",
               Problem() + ", so nothing unwraps the packets that arrive there",
               "in backend.yaml, name it in interfaces");
  }
  for (const int device : stack.ip) {
    if (device == watch_->home() || !stack.ip.contains(watch_->home()))
      CheckReversePathFilter(links.at(device).name, findings);
  }
  for (const auto& [index, device] : stack.xdp) {
    if (!device.ignored_vlans.empty() && !ShowsTags(index))
      NoteHiddenVlan(links.at(index).name, device.ignored_vlans.begin()->second, findings);
  }
  attachments_.Examine(links, findings);
  tuning_.Examine(findings);
  ListBypassSources(datapath_, findings);
}

}  // namespace beaver::backend
