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

bool RecorderSet::NeedsPreparing(const Order& order) const {
  const auto count =
      std::ranges::count_if(kinds_, [&](const auto& kind) { return kind->NeedsPreparing(order); });
  BEAVER_CHECK(count <= 1);
  return count != 0;
}

void RecorderSet::Prepare(const Order& order, const EventLoop::Task& done) {
  for (const auto& kind : kinds_) {
    if (kind->NeedsPreparing(order)) kind->Prepare(order, done);
  }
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

std::shared_ptr<Loader> RecorderSet::LoaderOf(const std::string& name) {
  for (const auto& kind : kinds_) {
    if (std::shared_ptr<Loader> loader = kind->LoaderOf(name)) return loader;
  }
  return nullptr;
}

void RecorderSet::FollowSite(const std::optional<shipping::ShardPlan>& plan) {
  for (const auto& kind : kinds_) kind->FollowSite(plan);
}

shipping::Shard* RecorderSet::shard() {
  for (const auto& kind : kinds_) {
    if (shipping::Shard* shard = kind->shard()) return shard;
  }
  return nullptr;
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
