// Cuts between a lab's hosts, made with nftables where the packets arrive. An SLB's DPDK port is
// never cut.
#pragma once

#include "tools/lab/spec.h"

namespace beaver::lab {

struct Cut {
  std::vector<std::string> from;
  std::vector<std::string> to;
  bool one_way = false;
  int loss_percent = 100;
};

Status AddCut(const Spec& spec, const Cut& cut);
Status HealCuts(const Spec& spec);

}  // namespace beaver::lab
