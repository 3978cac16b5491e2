#include "common/model/site.h"

#include <algorithm>

namespace beaver {
namespace {

// An agent adds one. An operator's step goes by the clock, and so outranks theirs of that moment.
v1::SiteState Stepped(v1::SiteState site, v1::SiteStage stage, uint64_t now = 0) {
  site.set_step(std::max(site.step() + 1, now));
  if (stage == v1::SITE_STAGE_STANDBY && site.stage() != stage) site.set_epoch(site.step());
  if (stage != v1::SITE_STAGE_PROMOTING && !ShipsLog(stage)) {
    site.clear_final_id();
    site.clear_final_time_ns();
  }
  site.set_stage(stage);
  return site;
}

v1::SiteState InTerm(v1::SiteState site, uint64_t term) {
  site.set_term(term);
  site.clear_asked();
  site.clear_handover();
  return site;
}

v1::SiteState FirstState(const v1::Pairing& pairing, v1::SiteState before, uint64_t now) {
  before.set_term(std::max<uint64_t>(before.term(), 1));
  // With no past, any state that an agent remembers must win.
  return Stepped(before,
                 pairing.starts_as_standby() ? v1::SITE_STAGE_STANDBY : v1::SITE_STAGE_PRIMARY,
                 before.step() == 0 ? 0 : now);
}

}  // namespace

std::string_view DescribeStage(v1::SiteStage stage) {
  switch (stage) {
    case v1::SITE_STAGE_PRIMARY:
      return "is the primary";
    case v1::SITE_STAGE_HANDING_OVER:
      return "is handing over to its standby";
    case v1::SITE_STAGE_DEPOSED:
      return "was the primary until the other site was promoted";
    case v1::SITE_STAGE_STANDBY:
      return "is a standby";
    case v1::SITE_STAGE_PROMOTING:
      return "is being promoted";
    default:
      return "is paired with no other site";
  }
}

std::string DescribeRestart(const v1::SiteStatus::Shard& shard) {
  if (shard.cut_before_restart() == 0) return "";
  return fmt::format(
      "the service on {} has restarted, and any writes that it lost are gone here too; \"promote "
      "--at {}\" goes back to before that",
      shard.partner(), shard.cut_before_restart());
}

// The backends still reach each other, or a cluster would take its nodes for dead.
v1::FenceStage FenceWith(v1::FenceStage restore, v1::SiteStage stage) {
  return restore == v1::FENCE_STAGE_UNSPECIFIED && RefusesClients(stage)
             ? v1::FENCE_STAGE_PEERS_ONLY
             : restore;
}

std::optional<v1::SiteState> LearnFromPeer(const v1::SiteState& own, const v1::SiteState& peer) {
  if (own.stage() == v1::SITE_STAGE_UNSPECIFIED || peer.stage() == v1::SITE_STAGE_UNSPECIFIED)
    return std::nullopt;
  const bool handing_over = own.stage() == v1::SITE_STAGE_HANDING_OVER;
  if (peer.term() > own.term()) {
    const bool lost_nothing =
        handing_over && peer.handover() == own.asked() && peer.term() == own.term() + 1;
    const bool follows = lost_nothing || own.stage() == v1::SITE_STAGE_STANDBY;
    return Stepped(InTerm(own, peer.term()),
                   follows ? v1::SITE_STAGE_STANDBY : v1::SITE_STAGE_DEPOSED);
  }
  if (peer.term() < own.term() || !ShipsLog(own.stage()) || peer.stage() != v1::SITE_STAGE_STANDBY)
    return std::nullopt;
  if (peer.handover() > own.asked()) {
    v1::SiteState next = Stepped(own, v1::SITE_STAGE_HANDING_OVER);
    next.set_asked(peer.handover());
    return next;
  }
  // One of the standby's agents may not have heard of the request yet; its step is then lower.
  const bool withdrawn = handing_over && peer.handover() == 0 && peer.step() > own.asked();
  return withdrawn ? std::optional(Stepped(own, v1::SITE_STAGE_PRIMARY)) : std::nullopt;
}

v1::SiteState AskForHandover(v1::SiteState site, uint64_t now) {
  site = Stepped(site, v1::SITE_STAGE_STANDBY, now);
  site.set_handover(site.step());
  return site;
}

v1::SiteState WithdrawHandover(v1::SiteState site, uint64_t now) {
  site.clear_handover();
  return Stepped(site, v1::SITE_STAGE_STANDBY, now);
}

v1::SiteState BeginPromotion(v1::SiteState site, uint64_t final_id, int64_t final_time_ns,
                             bool lossless, uint64_t now) {
  const uint64_t handover = lossless ? site.handover() : 0;
  site = InTerm(site, site.term() + (site.stage() == v1::SITE_STAGE_PROMOTING ? 0 : 1));
  site.set_handover(handover);
  site.set_final_id(final_id);
  site.set_final_time_ns(final_time_ns);
  return Stepped(site, v1::SITE_STAGE_PROMOTING, now);
}

v1::SiteState EndPromotion(v1::SiteState site, uint64_t now) {
  return Stepped(std::move(site), v1::SITE_STAGE_PRIMARY, now);
}

// By two terms, as the other site may have been promoted unseen.
v1::SiteState ForcePrimary(v1::SiteState site, uint64_t now) {
  site.clear_final_id();
  site.clear_final_time_ns();
  return Stepped(InTerm(site, site.term() + 2), v1::SITE_STAGE_PRIMARY, now);
}

v1::SiteState ConsentToFollow(v1::SiteState site, uint64_t now) {
  site = Stepped(site, v1::SITE_STAGE_STANDBY, now);
  site.set_consent(site.step());
  return site;
}

v1::SiteState LeavePairing(v1::SiteState site, uint64_t now) {
  return Stepped(InTerm(site, site.term()), v1::SITE_STAGE_UNSPECIFIED, now);
}

Status CarrySites(const v1::Services& running, v1::Services& next, uint64_t now) {
  for (v1::Group& group : *next.mutable_groups()) {
    const auto found = std::ranges::find(running.groups(), group.name(), &v1::Group::name);
    const v1::Group& before =
        found == running.groups().end() ? v1::Group::default_instance() : *found;
    const v1::SiteStage stage = before.site().stage();
    if (before.has_site()) *group.mutable_site() = before.site();
    if (!group.has_pairing()) {
      if (stage == v1::SITE_STAGE_PRIMARY) *group.mutable_site() = LeavePairing(before.site(), now);
    } else if (stage == v1::SITE_STAGE_UNSPECIFIED) {
      *group.mutable_site() = FirstState(group.pairing(), before.site(), now);
    } else if (const bool standby = group.pairing().starts_as_standby();
               (!before.has_pairing() || standby != before.pairing().starts_as_standby()) &&
               standby == ShipsLog(stage)) {
      return Failure(
          "group {} {}, and the file cannot change that; use \"beaverctl promote\" or \"beaverctl "
          "switchover\" at the site that is to serve",
          Quoted(group.name()), DescribeStage(stage));
    }
  }
  return OkStatus();
}

}  // namespace beaver
