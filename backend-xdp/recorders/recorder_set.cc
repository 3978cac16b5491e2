#include "backend-xdp/recorders/recorder_set.h"

namespace beaver::backend {

Status RecorderSet::Open(const RecorderSettingsList& kinds, const RecorderContext& context) {
  for (const auto& settings : kinds) {
    ASSIGN_OR_RETURN(kinds_.emplace_back(), settings->Open(context));
  }
  Check();
  return OkStatus();
}

void RecorderSet::Introduce(v1::Hello& hello) const {
  for (const auto& kind : kinds_) kind->Introduce(hello);
}

Arming RecorderSet::Arm(const Order& order) {
  Arming all;
  for (const auto& kind : kinds_) {
    Arming arming = kind->Arm(order);
    std::ranges::move(arming.failures, std::back_inserter(all.failures));
    BEAVER_CHECK(!all.holds_packets || !arming.holds_packets);  // There is one hold.
    all.holds_packets = all.holds_packets || arming.holds_packets;
  }
  return all;
}

void RecorderSet::Record(const GroupParams& params, SnapshotId sid) {
  for (const auto& kind : kinds_) kind->Record(params, sid);
}

void RecorderSet::NoteRestart() {
  for (const auto& kind : kinds_) kind->NoteRestart();
}

void RecorderSet::Check() {
  for (const auto& kind : kinds_) kind->Check();
}

std::string RecorderSet::Problem() const {
  for (const auto& kind : kinds_) {
    if (std::string problem = kind->Problem(); !problem.empty()) return problem;
  }
  return "";
}

void RecorderSet::Examine(Findings& findings) const {
  for (const auto& kind : kinds_) kind->Examine(findings);
}

}  // namespace beaver::backend
