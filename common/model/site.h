// A paired group's role, and how it changes. Controllers and agents both use these rules, so either
// can take a step and the other follows. docs/standby-design.md has the picture.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "beaver/v1/standby.pb.h"
#include "common/clock.h"
#include "common/status.h"

namespace beaver {

inline constexpr Nanos kDefaultCutInterval = 5ms;
inline constexpr uint16_t kDefaultLogPort = 7425;

inline bool ShipsLog(v1::SiteStage stage) {
  return stage == v1::SITE_STAGE_PRIMARY || stage == v1::SITE_STAGE_HANDING_OVER;
}
inline bool AppliesLog(v1::SiteStage stage) {
  return stage == v1::SITE_STAGE_STANDBY || stage == v1::SITE_STAGE_PROMOTING;
}
inline bool RefusesClients(v1::SiteStage stage) {
  return stage != v1::SITE_STAGE_UNSPECIFIED && stage != v1::SITE_STAGE_PRIMARY;
}
inline bool HoldsShard(const v1::Backend& backend) { return !backend.partner().name().empty(); }

// As in "is a standby".
std::string_view DescribeStage(v1::SiteStage stage);

// A sentence if the shard's partner may have lost writes in a restart, or else empty.
std::string DescribeRestart(const v1::SiteStatus::Shard& shard);

// The fence that is in force, given that of a restore.
v1::FenceStage FenceWith(v1::FenceStage restore, v1::SiteStage stage);

inline bool IsLater(const v1::SiteState& one, const v1::SiteState& other) {
  return std::pair(one.term(), one.step()) > std::pair(other.term(), other.step());
}

// What a site does on hearing of the other's state, if anything. Every agent comes to the same.
std::optional<v1::SiteState> LearnFromPeer(const v1::SiteState& own, const v1::SiteState& peer);

// The rest are an operator's steps. `now` is in nanoseconds since 1970.
v1::SiteState AskForHandover(v1::SiteState site, uint64_t now);
v1::SiteState WithdrawHandover(v1::SiteState site, uint64_t now);
v1::SiteState BeginPromotion(v1::SiteState site, uint64_t final_id, int64_t final_time_ns,
                             bool lossless, uint64_t now);
v1::SiteState EndPromotion(v1::SiteState site, uint64_t now);
v1::SiteState ForcePrimary(v1::SiteState site, uint64_t now);
v1::SiteState ConsentToFollow(v1::SiteState site, uint64_t now);
v1::SiteState LeavePairing(v1::SiteState site, uint64_t now);

// Gives each group of `next` the state that it has in `running`, or its first one.
Status CarrySites(const v1::Services& running, v1::Services& next, uint64_t now);

}  // namespace beaver
