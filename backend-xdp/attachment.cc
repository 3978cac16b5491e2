#include "backend-xdp/attachment.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <linux/if_link.h>
#include <net/if.h>
#include <spdlog/spdlog.h>

#include "backend-xdp/bpf_options.h"
#include "common/unique_fd.h"

namespace beaver::backend {
namespace {

constexpr std::string_view kIngressName = "beaver_ingress";
// Late among the filters, so that the others see packets before they are wrapped.
constexpr uint32_t kFilterPriority = 0xbea7;

bpf_prog_info ProgramInfo(int fd) {
  bpf_prog_info info{};
  uint32_t size = sizeof info;
  bpf_obj_get_info_by_fd(fd, &info, &size);
  return info;
}

struct XdpSlot {
  int index = 0;
  uint32_t flags = 0;  // The mode of an earlier agent's program, if one is there.
  UniqueFd program;
};

StatusOr<XdpSlot> InspectInterface(const std::string& interface) {
  const auto index = static_cast<int>(if_nametoindex(interface.c_str()));
  if (index == 0) return Failure("there is no interface {}", Quoted(interface));
  BpfOptions<bpf_xdp_query_opts> query;
  if (bpf_xdp_query(index, 0, &query) != 0) return ErrnoError("cannot query {}", interface);
  const uint32_t id = query.drv_prog_id != 0 ? query.drv_prog_id : query.skb_prog_id;
  if (id == 0) return XdpSlot{index};
  UniqueFd program(bpf_prog_get_fd_by_id(id));
  if (const bpf_prog_info info = ProgramInfo(program.get()); info.name != kIngressName) {
    return Failure("{} already has the XDP program {} (id {}); remove it first", interface,
                   Quoted(info.name), id);
  }
  return XdpSlot{index, query.drv_prog_id != 0 ? XDP_FLAGS_DRV_MODE : XDP_FLAGS_SKB_MODE,
                 std::move(program)};
}

// Returns the flags of the mode that worked.
StatusOr<uint32_t> AttachXdp(const std::string& interface, const XdpSlot& slot, int program,
                             XdpMode mode) {
  uint32_t flags = mode == XdpMode::kGeneric ? XDP_FLAGS_SKB_MODE : XDP_FLAGS_DRV_MODE;
  if (slot.flags != 0 && mode == XdpMode::kAuto) flags = slot.flags;
  if (slot.flags != 0 && slot.flags != flags) bpf_xdp_detach(slot.index, slot.flags, nullptr);
  if (bpf_xdp_attach(slot.index, program, flags, nullptr) == 0) return flags;

  const Status failure = ErrnoError("cannot attach {} XDP to {}",
                                    flags == XDP_FLAGS_DRV_MODE ? "native" : "generic", interface);
  if (mode != XdpMode::kAuto || flags != XDP_FLAGS_DRV_MODE) return failure;
  spdlog::warn("{}; using generic XDP, which is slower", Message(failure));
  return AttachXdp(interface, slot, program, XdpMode::kGeneric);
}

struct EgressFilter {
  explicit EgressFilter(int index) {
    hook.ifindex = index;
    hook.attach_point = BPF_TC_EGRESS;
    options.handle = 1;
    options.priority = kFilterPriority;
  }

  BpfOptions<bpf_tc_hook> hook;
  BpfOptions<bpf_tc_opts> options;
};

}  // namespace

StatusOr<UniqueFd> Attachment::FindProgram(const std::string& interface) {
  ASSIGN_OR_RETURN(XdpSlot slot, InspectInterface(interface));
  return std::move(slot.program);
}

StatusOr<Attachment> Attachment::Attach(const std::string& interface, const Datapath& datapath,
                                        XdpMode mode) {
  ASSIGN_OR_RETURN(const XdpSlot slot, InspectInterface(interface));

  // tc goes first, so that no reply leaves untranslated.
  EgressFilter filter(slot.index);
  filter.options.prog_fd = datapath.egress_fd();
  filter.options.flags = BPF_TC_F_REPLACE;
  int result = bpf_tc_hook_create(&filter.hook);
  if (result == 0 || result == -EEXIST) result = bpf_tc_attach(&filter.hook, &filter.options);
  if (result != 0) return SystemError(-result, "cannot attach the tc program to " + interface);
  ASSIGN_OR_RETURN(const uint32_t flags, AttachXdp(interface, slot, datapath.ingress_fd(), mode));
  return Attachment(slot.index, flags, ProgramInfo(datapath.ingress_fd()).id);
}

void Attachment::Remove(const std::string& interface) {
  const StatusOr<XdpSlot> slot = InspectInterface(interface);
  if (slot.ok() && slot->flags != 0) bpf_xdp_detach(slot->index, slot->flags, nullptr);
  const EgressFilter filter(static_cast<int>(if_nametoindex(interface.c_str())));
  bpf_tc_detach(&filter.hook, &filter.options);
}

bool Attachment::Intact() const {
  uint32_t id = 0;
  return bpf_xdp_query_id(index_, static_cast<int>(flags_), &id) == 0 && id == program_;
}

bool Attachment::native() const { return flags_ == XDP_FLAGS_DRV_MODE; }

}  // namespace beaver::backend
