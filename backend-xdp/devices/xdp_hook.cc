#include "backend-xdp/devices/xdp_hook.h"

#include <bpf/libbpf.h>
#include <linux/if_link.h>
#include <spdlog/spdlog.h>

#include "backend-xdp/datapath/bpf_options.h"
#include "backend-xdp/datapath/bpf_program.h"
#include "backend-xdp/datapath/libbpf_log.h"
#include "common/nic.h"

namespace beaver::backend {
namespace {

constexpr std::string_view kIngressName = "beaver_ingress";

uint32_t ModeFlag(bool native) { return native ? XDP_FLAGS_DRV_MODE : XDP_FLAGS_SKB_MODE; }

// Replaces the program with the id `old`, or none, and no other. The error is the kernel's reason.
Status SwapXdp(int index, bool native, uint32_t old, int program) {
  const LibbpfLog log;
  const UniqueFd old_program(old != 0 ? bpf_prog_get_fd_by_id(old) : -1);
  BpfOptions<bpf_xdp_attach_opts> options;
  options.old_prog_fd = old_program.valid() ? old_program.get() : 0;
  const uint32_t only_if_free = old_program.valid() ? 0 : XDP_FLAGS_UPDATE_IF_NOEXIST;
  const int result = bpf_xdp_attach(index, program, ModeFlag(native) | only_if_free, &options);
  return result == 0 ? OkStatus() : Failure("{}", log.KernelReason(-result));
}

// Some drivers give no reason, so this adds the two usual ones.
std::string DescribeRefusal(const Link& link, const Status& refusal) {
  Nic nic(link.name);
  const StatusOr<bool> lro = nic.Feature("rx-lro");
  return fmt::format("the kernel says \"{}\" (driver {}, MTU {}{})", Message(refusal), nic.Driver(),
                     link.mtu, lro.ok() && *lro ? ", LRO on" : "");
}

}  // namespace

bool XdpHook::IsOn(const Link& link) {
  return link.xdp_program != 0 && ProgramName(link.xdp_program) == kIngressName;
}

Status XdpHook::CheckFree(const Link& link) {
  if (link.xdp_program == 0 || IsOn(link)) return OkStatus();
  return Failure(
      "{} already has the XDP program {} (id {}), and Beaver cannot share XDP, not even through "
      "libxdp's dispatcher; remove it first",
      link.name, Quoted(ProgramName(link.xdp_program)), link.xdp_program);
}

StatusOr<XdpHook> XdpHook::Attach(const Link& link, int program, std::string why_generic,
                                  bool native_only) {
  RETURN_IF_ERROR(CheckFree(link));
  const uint32_t id = ProgramInfo(program).id;
  uint32_t old = link.xdp_program;
  if (old != 0 && link.xdp_native != why_generic.empty()) {
    RETURN_IF_ERROR(Remove(link));
    old = 0;
  }
  if (why_generic.empty()) {
    const Status native = SwapXdp(link.index, true, old, program);
    if (native.ok()) return XdpHook(link.index, id, "");
    why_generic = DescribeRefusal(link, native);
    if (native_only) return Failure("cannot attach native XDP to {}: {}", link.name, why_generic);
    if (std::exchange(old, 0) != 0) RETURN_IF_ERROR(Remove(link));
  }
  if (const Status generic = SwapXdp(link.index, false, old, program); !generic.ok()) {
    return Failure("cannot attach XDP to {}: {}", link.name, Message(generic));
  }
  spdlog::info("XDP on {} is generic, which is slower: {}", link.name, why_generic);
  return XdpHook(link.index, id, std::move(why_generic));
}

Status XdpHook::Remove(const Link& link) {
  const Status status = SwapXdp(link.index, link.xdp_native, link.xdp_program, -1);
  if (status.ok()) return status;
  return Failure("cannot remove the XDP program from {}: {}", link.name, Message(status));
}

bool XdpHook::Intact(nl_sock* socket) const {
  const std::optional<Link> link = ReadLink(socket, index_);
  return link && link->xdp_program == program_ && link->xdp_native == native();
}

}  // namespace beaver::backend
