// How many snapshots are accepted, and how tight the bound is, in labs of several shapes.

#include "common/daemon.h"
#include "common/histogram.h"
#include "common/model/names.h"
#include "tools/client/admin_client.h"
#include "tools/lab/lab.h"

namespace beaver {
namespace {

struct Trial {
  std::string label;
  v1::SwitchMode mode;
  double rate;
  uint64_t count;
};

Status RunTrial(const lab::Lab& lab, const Trial& trial) {
  v1::WatchRequest request;
  request.set_vip(lab::kVip);
  request.set_switch_mode(trial.mode);
  request.set_rate_hz(trial.rate);
  request.set_count(trial.count);
  request.set_with_state(trial.rate != 0);
  v1::WatchSummary summary;
  Histogram gaps;
  uint64_t checked = 0;
  uint64_t below = 0;
  RETURN_IF_ERROR(
      AdminClient(lab.ControllerTarget()).Watch(request, [&](const v1::WatchEvent& event) {
        if (event.has_summary()) summary = event.summary();
        if (!event.has_snapshot()) return;
        const Nanos gap = lab::TrueGap(event.snapshot());
        gaps.Add(gap);
        ++checked;
        below += Nanos(event.snapshot().window_ns()) < gap ? 1 : 0;
      }));
  fmt::print("{}, {}: {} of {} accepted, {:.0f} a second; window p50 {}, p99 {}", trial.label,
             EnumName(trial.mode), summary.accepted(), summary.issued(),
             summary.accepted_per_second(), FormatDuration(Nanos(summary.window_ns().p50())),
             FormatDuration(Nanos(summary.window_ns().p99())));
  if (checked != 0) {
    fmt::print("; true gap p50 {}, max {}; bound below it in {} of {}",
               FormatDuration(gaps.Quantile(0.5)), FormatDuration(gaps.max()), below, checked);
  }
  fmt::print("\n");
  return below == 0 ? OkStatus() : Failure("a bound was below the true gap");
}

Status RunOn(const lab::Lab& lab, const std::string& host, const Command& command) {
  ASSIGN_OR_RETURN(const Command full, lab.CommandOn(host, command));
  return lab::RunChecked(full);
}

Status ManySlbs(const lab::Lab& lab) {
  RETURN_IF_ERROR(RunTrial(lab, {"16 SLBs", v1::SWITCH_MODE_SCHEDULED, 5000, 100'000}));
  return RunTrial(lab, {"16 SLBs", v1::SWITCH_MODE_IMMEDIATE, 100, 1000});
}

// Each daemon loses a tenth of the datagrams sent to it.
Status Lossy(const lab::Lab& lab) {
  for (const char* host : {"controller", "slb0", "slb1", "backend0", "backend1", "backend2"}) {
    RETURN_IF_ERROR(RunOn(lab, host,
                          {"nft",
                           "table ip loss { chain c { type filter hook input priority 0; "
                           "udp dport 7420-7422 numgen random mod 10 0 drop; }; }"}));
  }
  RETURN_IF_ERROR(RunTrial(lab, {"10 % loss", v1::SWITCH_MODE_SCHEDULED, 10'000, 100'000}));
  return RunTrial(lab, {"10 % loss", v1::SWITCH_MODE_IMMEDIATE, 1000, 3000});
}

Status Memory(const lab::Lab& lab) {
  for (const uint64_t count : {1'000'000, 10'000'000}) {
    RETURN_IF_ERROR(RunTrial(lab, {"highest rate", v1::SWITCH_MODE_SCHEDULED, 0, count}));
    const pid_t controller = lab.Processes({lab::Host::Kind::kController}).front().pid;
    ASSIGN_OR_RETURN(const lab::Output peak,
                     lab::Run({"grep", "VmHWM", fmt::format("/proc/{}/status", controller)}));
    fmt::print("  the controller's {}", peak.out);
  }
  return OkStatus();
}

Status InLab(int slbs, int backends, Status (*trials)(const lab::Lab&)) {
  ASSIGN_OR_RETURN(const lab::Lab lab, lab::Lab::Up({.name = "verdict-bench",
                                                     .slbs = slbs,
                                                     .backends = backends,
                                                     .app = "none",
                                                     .tau_min = 33us,
                                                     .offset_clocks = true,
                                                     .programs = Path(BEAVER_BUILD) / "bin"}));
  Status status = trials(lab);
  status.Update(lab.Down());
  return status;
}

}  // namespace
}  // namespace beaver

int main() {
  beaver::Status status = beaver::InLab(16, 16, beaver::ManySlbs);
  status.Update(beaver::InLab(2, 3, beaver::Lossy));
  status.Update(beaver::InLab(2, 3, beaver::Memory));
  return beaver::ExitWith(status);
}
