#include "backend-xdp/devices/tc_filters.h"

#include <bpf/libbpf.h>
#include <linux/pkt_cls.h>
#include <linux/pkt_sched.h>

#include "backend-xdp/datapath/bpf_options.h"
#include "backend-xdp/datapath/libbpf_log.h"

namespace beaver::backend {
namespace {

struct TcRequest {
  TcRequest(int device, uint16_t priority, uint32_t handle) {
    hook.ifindex = device;
    hook.attach_point = BPF_TC_EGRESS;
    options.priority = priority;
    options.handle = handle;
  }

  Status Outcome(int result) const {
    return result == 0 ? OkStatus() : Failure("{}", log.KernelReason(-result));
  }

  LibbpfLog log;
  BpfOptions<bpf_tc_hook> hook;
  BpfOptions<bpf_tc_opts> options;
};

void AddListedFilter(const nlmsghdr& message, std::vector<TcFilter>& filters) {
  const auto* header = NetlinkHeader<tcmsg>(message);
  if (header == nullptr || header->tcm_handle == 0) return;  // The heading of a priority.
  const NetlinkAttributes all(message, sizeof *header);
  if (all.Number<uint32_t>(TCA_CHAIN) != 0) return;  // Reached only from a filter in chain 0.
  TcFilter filter{static_cast<uint16_t>(header->tcm_info >> 16), header->tcm_handle,
                  all.Text(TCA_KIND)};
  if (filter.kind == "bpf") filter.program = all.Nested(TCA_OPTIONS).Number<uint32_t>(TCA_BPF_ID);
  filters.push_back(filter);
}

}  // namespace

StatusOr<TcFilters::Qdisc> TcFilters::FindQdisc() const {
  return DumpMessages<Qdisc>(
      socket_, "qdiscs", RTM_GETQDISC, tcmsg{}, [&](const nlmsghdr& message, Qdisc& found) {
        const auto* header = NetlinkHeader<tcmsg>(message);
        if (header == nullptr || header->tcm_ifindex != device_) return;
        const std::string kind = NetlinkAttributes(message, sizeof *header).Text(TCA_KIND);
        if (kind == "clsact") found = Qdisc::kClsact;
        if (kind == "ingress") found = Qdisc::kIngress;
      });
}

Status TcFilters::AddClsact(Qdisc present) const {
  if (present == Qdisc::kClsact) return OkStatus();
  if (present == Qdisc::kIngress) {
    tcmsg qdisc{.tcm_ifindex = device_, .tcm_parent = TC_H_INGRESS};
    int result = nl_send_simple(socket_, RTM_DELQDISC, 0, &qdisc, sizeof qdisc);
    if (result >= 0) result = nl_wait_for_ack(socket_);
    RETURN_IF_ERROR(NetlinkStatus(result, "cannot remove its ingress qdisc"));
  }
  TcRequest request(device_, 0, 0);
  return request.Outcome(bpf_tc_hook_create(&request.hook));
}

StatusOr<std::vector<TcFilter>> TcFilters::List() const {
  const tcmsg egress{.tcm_ifindex = device_, .tcm_parent = TC_H_MAKE(TC_H_CLSACT, TC_H_MIN_EGRESS)};
  return DumpMessages<std::vector<TcFilter>>(socket_, "tc filters", RTM_GETTFILTER, egress,
                                             AddListedFilter);
}

Status TcFilters::Set(uint16_t priority, uint32_t handle, int program) const {
  TcRequest request(device_, priority, handle);
  request.options.prog_fd = program;
  request.options.flags = BPF_TC_F_REPLACE;
  return request.Outcome(bpf_tc_attach(&request.hook, &request.options));
}

Status TcFilters::Remove(const TcFilter& filter) const {
  const TcRequest request(device_, filter.priority, filter.handle);
  return request.Outcome(bpf_tc_detach(&request.hook, &request.options));
}

}  // namespace beaver::backend
