#include "backend-xdp/devices/tcx.h"

#include <bpf/bpf.h>
#include <sys/syscall.h>

#include "common/unique_fd.h"

namespace beaver::backend {
namespace {

// From <linux/bpf.h> of Linux 6.6.
constexpr uint32_t kTcxEgress = 47;
constexpr uint32_t kTcxBefore = 1U << 3;
constexpr uint32_t kMostTcxPrograms = 64;

struct TcxQuery {
  uint32_t device;
  uint32_t type = kTcxEgress;
  std::array<uint32_t, 2> flags{};
  uint64_t ids;
  uint64_t count = kMostTcxPrograms;
  std::array<uint64_t, 3> other_lists{};
  uint64_t revision = 0;
};

}  // namespace

std::optional<TcxPrograms> ListTcx(int device) {
  TcxPrograms programs{std::vector<uint32_t>(kMostTcxPrograms)};
  TcxQuery query{.device = static_cast<uint32_t>(device),
                 .ids = reinterpret_cast<uintptr_t>(programs.ids.data())};
  if (syscall(SYS_bpf, BPF_PROG_QUERY, &query, sizeof query) != 0) return std::nullopt;
  programs.ids.resize(query.count);
  programs.revision = query.revision;
  return programs;
}

Status PrependTcx(int device, int program) {
  if (bpf_prog_attach(program, device, static_cast<bpf_attach_type>(kTcxEgress), kTcxBefore) == 0)
    return OkStatus();
  return ErrnoError("tcx");
}

Status RemoveTcx(int device, uint32_t id) {
  const UniqueFd program(bpf_prog_get_fd_by_id(id));
  if (bpf_prog_detach2(program.get(), device, static_cast<bpf_attach_type>(kTcxEgress)) == 0)
    return OkStatus();
  return ErrnoError("tcx");
}

}  // namespace beaver::backend
