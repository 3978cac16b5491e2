// What "beaverctl doctor" shows of a backend.
#pragma once

#include "backend-xdp/datapath/datapath.h"
#include "common/model/findings.h"

namespace beaver::backend {

void CheckReversePathFilter(const std::string& interface, Findings& findings);

// `vlan` is ignored, but XDP on `device` beneath it cannot see its tag.
void NoteHiddenVlan(const std::string& device, const std::string& vlan, Findings& findings);

// The few that have sent the most, of those that sent any within the last minute.
void ListBypassSources(const Datapath& datapath, Findings& findings);

}  // namespace beaver::backend
