#include "controller/fleet/standby_shards.h"

#include "common/model/site.h"

namespace beaver::controller {
namespace {

// It also repeats a watermark that was lost.
constexpr Nanos kBetweenQuestions = 100ms;

}  // namespace

void StandbyShards::Reset(const GenerationParams& params, const v1::Group& config,
                          const Roster& roster, ControllerTime now) {
  const bool applies = config.has_pairing() && AppliesLog(config.site().stage());
  const bool goes_on =
      applies && std::exchange(epoch_, config.site().epoch()) == config.site().epoch();
  earlier_watermark_ = goes_on ? watermark() : SnapshotId();
  const std::map<std::string, Progress> before = std::exchange(progress_, {});
  for (const v1::Backend& backend : config.backends()) {
    if (!applies || !HoldsShard(backend)) continue;
    const auto known = before.find(backend.name());
    progress_[backend.name()] =
        goes_on && known != before.end() ? known->second : Progress{.since = now};
  }
  params_ = params;
  members_.clear();
  places_.clear();
  for (const Member& backend : roster.backends) {
    const auto shard = progress_.find(backend.name);
    if (shard == progress_.end()) continue;
    places_[backend.incarnation] = {members_.size(), &shard->second};
    members_.push_back(backend);
  }
  watermark_ = Watermark(progress_.size());
  next_question_ =
      members_.empty() || params.generation == Generation() ? ControllerTime::max() : now;
}

void StandbyShards::OnDurable(const Datagram& datagram, ControllerTime now) {
  const auto place = places_.find(datagram.member);
  if (place == places_.end()) return;
  const auto [shard, progress] = place->second;
  watermark_.Add(shard, datagram.ids);
  progress->durable = std::max(watermark_.latest(shard), datagram.ids.last);
  const auto& durable = std::get<Durable>(datagram.body);
  if (durable.applied == progress->applied) return;
  if (durable.applied != SnapshotId()) {
    progress->applied_time = durable.applied_time;
    progress->since = now;
  }
  progress->applied = durable.applied;
}

void StandbyShards::Poll(ControllerTime now, Outbox& out) {
  const bool risen = !paused_ && watermark_.Advance();
  const bool asks = now >= next_question_;
  if (!risen && !asks) return;
  next_question_ = now + kBetweenQuestions;
  const ApplyUpTo order{watermark_.id(), risen ? SnapshotId() : watermark_.NextQuestion()};
  const SnapshotId any = OpeningId(params_.generation);
  for (const Member& shard : members_) params_.Send(shard, {any, any}, order, out);
}

}  // namespace beaver::controller
