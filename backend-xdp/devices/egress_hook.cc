#include "backend-xdp/devices/egress_hook.h"

#include <algorithm>

#include "backend-xdp/datapath/bpf_program.h"
#include "backend-xdp/devices/tc_filters.h"

namespace beaver::backend {
namespace {

constexpr std::string_view kEgressName = "beaver_egress";
constexpr uint16_t kUsualPriority = 0xbea7;
constexpr uint32_t kUsualHandle = 1;
constexpr uint32_t kFirstOtherHandle = 0xbea7;
// To attach, to move ahead, to remove the old one, and to see that all is well; and again, as
// another tool may be at work.
constexpr int kMostEgressSteps = 8;

bool IsEgressProgram(uint32_t id) { return id != 0 && ProgramName(id) == kEgressName; }

// What runs on a device's egress.
struct EgressChain {
  static StatusOr<EgressChain> Read(nl_sock* socket, int device) {
    EgressChain chain{device, {socket, device}, ListTcx(device)};
    ASSIGN_OR_RETURN(chain.qdisc, chain.tc.FindQdisc());
    ASSIGN_OR_RETURN(chain.filters, chain.tc.List());
    return chain;
  }

  std::vector<uint32_t> TcxIds() const { return tcx ? tcx->ids : std::vector<uint32_t>(); }

  uint32_t FirstProgram() const {
    if (!TcxIds().empty()) return tcx->ids.front();
    return qdisc == TcFilters::Qdisc::kClsact && !filters.empty() ? filters.front().program : 0;
  }

  // Null if there is none.
  const TcFilter* FirstForeignFilter() const {
    const auto found = std::ranges::find_if_not(filters, IsEgressProgram, &TcFilter::program);
    return found != filters.end() ? &*found : nullptr;
  }

  // Removes Beaver's programs, after sparing the first few. Returns whether there were any.
  StatusOr<bool> RemoveOurs(int spared) const {
    int seen = 0;
    for (const uint32_t id : TcxIds()) {
      if (IsEgressProgram(id) && ++seen > spared) RETURN_IF_ERROR(RemoveTcx(device, id));
    }
    for (const TcFilter& filter : filters) {
      if (IsEgressProgram(filter.program) && ++seen > spared) RETURN_IF_ERROR(tc.Remove(filter));
    }
    return seen > spared;
  }

  int device;
  TcFilters tc;
  std::optional<TcxPrograms> tcx;
  TcFilters::Qdisc qdisc{};
  std::vector<TcFilter> filters;
};

Status GoFirstByTcx(const EgressChain& chain, int program) {
  const uint32_t id = ProgramInfo(program).id;
  if (std::ranges::count(chain.TcxIds(), id) != 0) RETURN_IF_ERROR(RemoveTcx(chain.device, id));
  return PrependTcx(chain.device, program);
}

// Within priority 1 it can go ahead only of BPF filters that take every protocol.
Status GoAheadOf(const EgressChain& chain, const TcFilter& foreign, int program) {
  if (const TcFilter& first = chain.filters.front(); &first != &foreign) {
    return chain.tc.Set(first.priority, first.handle, program);
  }
  uint32_t handle = kFirstOtherHandle;
  while (std::ranges::count(chain.filters, handle, &TcFilter::handle) != 0) ++handle;
  return chain.tc.Set(std::max(foreign.priority - 1, 1), handle, program);
}

Status TakeUsualPlace(const EgressChain& chain, int program) {
  RETURN_IF_ERROR(chain.tc.AddClsact(chain.qdisc));
  return chain.tc.Set(kUsualPriority, kUsualHandle, program);
}

// Makes one change towards running first. Returns what is in the way, if that cannot be.
StatusOr<std::string> GoFirst(const EgressChain& chain, const std::string& name, int program) {
  const bool on_ingress = chain.qdisc == TcFilters::Qdisc::kIngress;
  const TcFilter* foreign = chain.FirstForeignFilter();
  const bool crowded = foreign != nullptr && foreign->priority <= kUsualPriority;
  if (chain.tcx && (crowded || on_ingress || !chain.tcx->ids.empty())) {
    RETURN_IF_ERROR(GoFirstByTcx(chain, program));
  } else if (on_ingress && foreign != nullptr) {
    RETURN_IF_ERROR(chain.RemoveOurs(0).status());
    return Failure(
        "its ingress qdisc has filters, and leaves no place for egress; run \"tc qdisc del dev {0} "
        "ingress; tc qdisc add dev {0} clsact\", and add them again with \"ingress\" for \"parent "
        "ffff:\"",
        name);
  } else if (!crowded) {
    const bool moved_before =
        !on_ingress && !chain.filters.empty() && chain.filters.front().priority < kUsualPriority;
    const Status usual = TakeUsualPlace(chain, program);  // A shared block refuses.
    RETURN_IF_ERROR(!usual.ok() && chain.tcx ? GoFirstByTcx(chain, program) : usual);
    if (moved_before) RETURN_IF_ERROR(chain.tc.Remove(chain.filters.front()));
  } else if (!GoAheadOf(chain, *foreign, program).ok()) {
    if (std::ranges::count(chain.filters, ProgramInfo(program).id, &TcFilter::program) == 0) {
      RETURN_IF_ERROR(chain.RemoveOurs(0).status());
      RETURN_IF_ERROR(TakeUsualPlace(chain, program));
    }
    return fmt::format("the {} filter at priority {} on the egress of {} runs ahead of Beaver's",
                       foreign->kind, foreign->priority, name);
  }
  return "";
}

}  // namespace

// The new program goes in before the old one goes. A packet that meets both is wrapped only once.
StatusOr<EgressHook> EgressHook::Attach(nl_sock* socket, const Link& link, int program) {
  const auto attach = [&]() -> StatusOr<EgressHook> {
    for (int step = 0; step < kMostEgressSteps; ++step) {
      ASSIGN_OR_RETURN(const EgressChain chain, EgressChain::Read(socket, link.index));
      if (chain.FirstProgram() == ProgramInfo(program).id) {
        ASSIGN_OR_RETURN(const bool removed, chain.RemoveOurs(1));
        if (!removed) return EgressHook(link.index, chain.tcx, "");
        continue;
      }
      ASSIGN_OR_RETURN(std::string obstacle, GoFirst(chain, link.name, program));
      if (!obstacle.empty()) return EgressHook(link.index, chain.tcx, std::move(obstacle));
    }
    return Failure("another program keeps going ahead of it");
  };
  StatusOr<EgressHook> hook = attach();
  if (hook.ok()) return hook;
  return Failure("cannot attach the tc program to {}: {}", link.name, Message(hook.status()));
}

Status EgressHook::Remove(nl_sock* socket, const Link& link) {
  EgressChain chain{link.index, {socket, link.index}, ListTcx(link.index)};
  ASSIGN_OR_RETURN(chain.filters, chain.tc.List());
  const Status status = chain.RemoveOurs(0).status();
  if (status.ok()) return status;
  return Failure("cannot remove the tc program from {}: {}", link.name, Message(status));
}

}  // namespace beaver::backend
