#include "shipping/receiver.h"

#include "common/model/site.h"
#include "common/text.h"
#include "shipping/packing.h"

namespace beaver::shipping {
namespace {

// A stream that is catching up commits after this many, even if more are waiting.
constexpr int kCutsInCommit = 16;
constexpr uint64_t kHighestCutId = uint64_t{1} << 61;  // That a datagram can carry.

Status NotYet(std::string_view why) { return Error(StatusCode::kUnavailable, "{}", why); }

}  // namespace

Status ApplyConsent(LogStore& store, const v1::SiteState& site) {
  const v1::LogStoreState before = store.state();
  if (before.refusal().empty() || site.consent() <= before.consent()) return OkStatus();
  if (before.starts_over()) RETURN_IF_ERROR(store.RemoveAll());
  return store.EditState([](v1::LogStoreState& state) {
    state.clear_refusal();
    state.clear_starts_over();
    state.set_takes_any(true);
  });
}

Status Receiver::Greet() {
  RETURN_IF_ERROR(link_.Receive(hello_));
  const Status checked = CheckHello();
  if (!checked.ok()) Reply(checked).IgnoreError();
  return checked;
}

Status Receiver::CheckHello() {
  const ShardPlan& plan = context_.plan;
  if (hello_.version() != 1)
    return Failure("{} is too old for version {} of the stream", plan.backend, hello_.version());
  if (hello_.group() != plan.peer_group || hello_.backend() != plan.partner ||
      hello_.to_group() != plan.group || hello_.to_backend() != plan.backend) {
    return Failure("the stream is from {}/{} for {}/{}, but this is {}/{}, whose partner is {}/{}",
                   Printable(hello_.group()), Printable(hello_.backend()),
                   Printable(hello_.to_group()), Printable(hello_.to_backend()), plan.group,
                   plan.backend, plan.peer_group, plan.partner);
  }
  known_ = true;
  context_.on_peer(hello_.site());
  if (hello_.site().term() > plan.site.term())
    return NotYet("it has only now heard of the promotion");
  if (plan.site.stage() != v1::SITE_STAGE_STANDBY || hello_.site().term() != plan.site.term())
    return Failure("at the site of {}, group {} {} (term {})", plan.backend, plan.group,
                   DescribeStage(plan.site.stage()), plan.site.term());
  if (!hello_.problem().empty()) return NotYet("at the primary: " + Printable(hello_.problem()));
  if (context_.store == nullptr) return Failure("{}", context_.store_problem);
  return CheckShape();
}

Status Receiver::CheckShape() const {
  const ShardPlan& plan = context_.plan;
  const v1::LogStoreState state = context_.store->state();
  if (!state.refusal().empty()) return Failure("{}", state.refusal());
  if (!std::ranges::equal(hello_.shards(), plan.partner_shards)) {
    std::vector<std::string> different;
    std::ranges::set_symmetric_difference(hello_.shards(), plan.partner_shards,
                                          std::back_inserter(different));
    return Failure(
        "the sites differ on the primary's shards: only one of the services files has {}; make "
        "both agree",
        Printable(ListSome(different)));
  }
  if (state.layout().empty()) return NotYet("the standby's service has not been reached yet");
  if (state.layout() == hello_.layout()) return OkStatus();
  return Failure("{} has {}, but {} has {}; both need the same", plan.partner,
                 Printable(hello_.layout()), plan.backend, state.layout());
}

Status Receiver::Reply(const Status& refusal) {
  v1::ShipReply reply;
  if (known_) *reply.mutable_site() = context_.plan.site;
  reply.set_refusal(Message(refusal));
  reply.set_soon_over(absl::IsUnavailable(refusal));
  if (tail_) {
    reply.set_history(tail_->position.history);
    reply.set_offset(tail_->position.offset);
  }
  return link_.Send(reply);
}

Status Receiver::Receive() {
  const Status status = ReceiveMessages();
  Reply(status).IgnoreError();
  base_.reset();
  if (context_.store->Commit().ok()) context_.on_durable();
  return status;
}

Status Receiver::ReceiveMessages() {
  LogStore& store = *context_.store;
  ASSIGN_OR_RETURN(tail_, store.Rewind());
  copy_ = tail_ ? tail_->copy : 0;
  last_id_ = store.last_id();
  shape_ = ShapeOf(context_.plan.partner_shards, hello_.layout());
  RETURN_IF_ERROR(Reply(OkStatus()));
  for (v1::ShipMessage message;;) {
    RETURN_IF_ERROR(link_.Receive(message));
    if (message.has_offer()) RETURN_IF_ERROR(OnOffer(message.offer()));
    if (message.has_copy_start()) RETURN_IF_ERROR(OnCopyStart(message.copy_start()));
    if (message.has_copy_part())
      RETURN_IF_ERROR(base_ ? base_->Add(message.copy_part())
                            : Invalid("a part came with no copy"));
    if (message.has_copy_end()) RETURN_IF_ERROR(OnCopyEnd(message.copy_end()));
    if (message.has_batch()) RETURN_IF_ERROR(OnBatch(*message.mutable_batch()));
    if (message.has_problem()) {
      RETURN_IF_ERROR(CheckShape());
      context_.state.Set(
          offered_origin_ ? StreamState::Phase::kCopying : StreamState::Phase::kUp,
          message.problem().empty() ? "" : "at the primary: " + Printable(message.problem()));
    }
    if (uncommitted_cuts_ == 0 || (uncommitted_cuts_ < kCutsInCommit && link_.HasMore())) continue;
    uncommitted_cuts_ = 0;
    RETURN_IF_ERROR(store.Commit());
    context_.on_durable();
    context_.state.Set(StreamState::Phase::kUp);
  }
}

Status Receiver::RefuseForGood(const std::string& why, bool starts_over) {
  const std::string refusal =
      why + ". This site keeps its data. To give that up, run \"beaverctl standby follow\"";
  RETURN_IF_ERROR(context_.store->EditState([&](v1::LogStoreState& state) {
    state.set_refusal(refusal);
    state.set_consent(context_.plan.site.consent());
    state.set_starts_over(starts_over);
  }));
  return Failure("{}", refusal);
}

// With no origin to compare, as after a switchover, the service's own data is all there is to go
// by.
std::string Receiver::FindLoss(const v1::CopyOffer& offer) const {
  const v1::LogStoreState state = context_.store->state();
  if (state.takes_any() || (!state.origin().empty() && state.origin() == offer.origin())) return "";
  const auto under_half_of = [&](uint64_t items) {
    return offer.has_items() && offer.items() < (items + 1) / 2;
  };
  if (state.origin().empty()) {
    if (under_half_of(state.own_items()))
      return fmt::format("has {} items, and the one here has {}", offer.items(), state.own_items());
    const bool emptied = !offer.has_items() && offer.born_empty() && state.own_items() != 0;
    return emptied ? "has started with no data, and the one here has some" : "";
  }
  if (offer.born_empty()) return "has come back without its data, or is not the former partner";
  if (!tail_ || !under_half_of(tail_->items)) return "";
  return fmt::format("has come back with {} of its {} items", offer.items(), tail_->items);
}

Status Receiver::OnOffer(const v1::CopyOffer& offer) {
  if (const std::string loss = FindLoss(offer); !loss.empty())
    return RefuseForGood(fmt::format("the service on {} {}", context_.plan.partner, loss), false);
  offered_origin_ = offer.origin();
  context_.state.Set(StreamState::Phase::kCopying);
  return Reply(OkStatus());
}

Status Receiver::OnCopyStart(const v1::ShipMessage::CopyStart& start) {
  if (!offered_origin_ || base_ || start.history().empty())
    return Invalid("a copy came with no offer");
  ASSIGN_OR_RETURN(copy_, context_.store->BeginCopy({start.history(), start.offset()}));
  ASSIGN_OR_RETURN(base_, context_.store->BeginBase({copy_, start.offset()}));
  return OkStatus();
}

Status Receiver::OnCopyEnd(uint64_t size) {
  if (!base_ || base_->size() != size) return Invalid("the copy is not whole");
  RETURN_IF_ERROR(context_.store->Commit());
  RETURN_IF_ERROR(context_.store->EditState([&](v1::LogStoreState& state) {
    if (state.origin() != *offered_origin_) state.set_cut_before_restart(last_id_.value());
    state.set_origin(*offered_origin_);
    state.clear_takes_any();
  }));
  RETURN_IF_ERROR(context_.store->AddBase(*base_));
  base_.reset();
  offered_origin_.reset();
  context_.state.Set(StreamState::Phase::kUp);
  return OkStatus();
}

Status Receiver::OnBatch(v1::LogBatch& batch) {
  const uint64_t end = batch.offset() + UnpackedSize(batch.bytes());
  if (UnpackedSize(batch.bytes()) > kPartBytes || batch.history().empty() || end < batch.offset())
    return Invalid("a batch is malformed");
  for (const v1::LogCut& cut : batch.cuts()) {
    if (base_ || cut.first() > cut.last() || cut.last() >= kHighestCutId || cut.offset() > end ||
        cut.time_ns() < 0)
      return Invalid("a cut is malformed");
    if (SnapshotId(cut.first()) <= last_id_)
      return RefuseForGood("the primary's ids have gone back, so it is a new installation", true);
    last_id_ = SnapshotId(cut.last());
    ++uncommitted_cuts_;
  }
  batch.set_shape(shape_);
  return context_.store->Append(copy_, batch);
}

}  // namespace beaver::shipping
