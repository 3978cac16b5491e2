#pragma once

#include <memory>
#include <set>
#include <string>
#include <vector>

#include "common/netlink.h"
#include "common/unique_fd.h"

namespace beaver::backend {

// Follows the host's interfaces, to tell whether a packet could arrive where XDP does not see it.
class InterfaceWatch {
 public:
  struct Changes {
    bool any = false;    // A link, address or route has changed.
    bool lapse = false;  // An unwatched interface has been up at some time since the last Poll.
  };

  // `ignored` holds shell patterns.
  static StatusOr<std::unique_ptr<InterfaceWatch>> Open(std::vector<std::string> watched,
                                                        std::vector<std::string> ignored);

  int fd() const { return events_.get(); }  // Readable when Poll has changes.
  Changes Poll();

  // One interface that is up and neither watched nor ignored. Empty if there is none.
  const std::string& unwatched() const { return unwatched_; }
  uint32_t smallest_mtu() const { return smallest_mtu_; }  // Of the watched ones.

 private:
  InterfaceWatch() = default;

  Status Scan();
  bool IsAccountedFor(const std::string& name, unsigned flags, int master) const;
  bool ShowsUnwatchedLink(const nlmsghdr& message) const;

  std::vector<std::string> watched_;
  std::vector<std::string> ignored_;
  Netlink<nl_sock> requests_;
  UniqueFd events_;
  std::set<int> watched_indexes_;
  std::string unwatched_;
  uint32_t smallest_mtu_ = 0;
};

}  // namespace beaver::backend
