#pragma once

#include "backend-xdp/devices/links.h"
#include "backend-xdp/devices/tcx.h"

namespace beaver::backend {

// The tc program on one device. Any program or filter ahead of it could make the kernel skip it,
// so it has to run first; it hands every packet that it does not drop on to the others.
//
// On a device with no others it is a tc filter at a late priority, where every release looks for
// it. Otherwise it goes ahead of them: by tcx if the kernel has that, or else at a lower priority.
class EgressHook {
 public:
  // Changes nothing if `program` runs first already. It takes the place of an earlier agent's.
  static StatusOr<EgressHook> Attach(nl_sock* socket, const Link& link, int program);

  // Takes off this agent's program, or an earlier one's, if there is one.
  static Status Remove(nl_sock* socket, const Link& link);

  // Whether the tcx programs are as they were. InterfaceWatch hears of changes to filters.
  bool Intact() const { return ListTcx(index_) == tcx_; }

  // Why it could not go first. Empty if it runs first.
  const std::string& obstacle() const { return obstacle_; }

 private:
  EgressHook(int index, std::optional<TcxPrograms> tcx, std::string obstacle)
      : index_(index), tcx_(std::move(tcx)), obstacle_(std::move(obstacle)) {}

  int index_;
  std::optional<TcxPrograms> tcx_;
  std::string obstacle_;
};

}  // namespace beaver::backend
