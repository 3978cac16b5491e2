#include "shipping/shard.h"

#include "common/model/site.h"

namespace beaver::shipping {

StatusOr<std::unique_ptr<Shard>> Shard::Open(EventLoop& loop, Settings settings,
                                             SourceMaker make_source, TargetMaker make_target,
                                             Events events) {
  ASSIGN_OR_RETURN(UniqueFd socket, ListenForPartner(settings.port));
  return std::unique_ptr<Shard>(new Shard(loop, std::move(settings), std::move(make_source),
                                          std::move(make_target), std::move(events),
                                          std::move(socket)));
}

Shard::Shard(EventLoop& loop, Settings settings, SourceMaker make_source, TargetMaker make_target,
             Events events, UniqueFd socket)
    : loop_(loop),
      settings_(std::move(settings)),
      make_source_(std::move(make_source)),
      make_target_(std::move(make_target)),
      events_(std::move(events)),
      listener_(loop, std::move(socket), settings_.credentials) {}

Shard::~Shard() = default;

void Shard::Follow(const std::optional<ShardPlan>& plan) {
  if (plan == plan_) return;
  listener_.SetContext(std::nullopt);
  const v1::SiteStage stage = plan ? plan->site.stage() : v1::SITE_STAGE_UNSPECIFIED;
  const bool was_final = plan_ && plan_->site.stage() == v1::SITE_STAGE_PROMOTING;
  const bool same_store = plan && plan_ && plan->site.epoch() == plan_->site.epoch() &&
                          plan->site.consent() == plan_->site.consent();
  if (!AppliesLog(stage) || !same_store || (was_final && stage != v1::SITE_STAGE_PROMOTING)) {
    applier_.reset();
    store_.reset();
    store_works_ = OkStatus();
  }
  if (!ShipsLog(stage)) sender_.reset();
  noted_ = {};
  cuts_work_ = OkStatus();
  plan_ = plan;
  stream_.Set(StreamState::Phase::kDown);
  if (plan_) Start();
}

void Shard::Start() {
  const v1::SiteStage stage = plan_->site.stage();
  if (sender_) {
    sender_->SetPlan(*plan_);
  } else if (ShipsLog(stage)) {
    sender_.emplace(*plan_, settings_.credentials, make_source_, stream_, post_peer_);
  }
  if (AppliesLog(stage) && !store_) store_works_ = OpenStore();
  if (store_) store_->SetShards(plan_->partner_shards);
  if (store_ && !applier_)
    applier_.emplace(*store_, settings_.retention, settings_.folder, make_target_, post_change_);
  if (applier_ && stage == v1::SITE_STAGE_PROMOTING)
    applier_->SetFinal(SnapshotId(plan_->site.final_id()));
  const auto on_durable = [this] { loop_.Post([this] { SendDurable(SnapshotId(UINT64_MAX)); }); };
  listener_.SetContext(Receiver::Context{*plan_, store_.get(), Message(store_works_), stream_,
                                         post_peer_, on_durable});
}

Status Shard::OpenStore(const v1::LogStoreState* known) {
  ASSIGN_OR_RETURN(std::unique_ptr<LogStore> store,
                   LogStore::Open(StoreFolder(), plan_->site.epoch()));
  if (known != nullptr)
    RETURN_IF_ERROR(store->EditState([&](v1::LogStoreState& state) { state = *known; }));
  RETURN_IF_ERROR(ApplyConsent(*store, plan_->site));
  store_ = std::move(store);
  return OkStatus();
}

void Shard::Check() {
  if (const std::optional<Path> missing = store_ ? store_->FindMissingFile() : std::nullopt) {
    spdlog::error("{} has gone, so the stored log is read anew", missing->native());
    listener_.SetContext(std::nullopt);
    applier_.reset();
    const v1::LogStoreState before = std::exchange(store_, nullptr)->state();
    store_works_ = OpenStore(&before);
    Start();
  } else if (!store_works_.ok()) {
    Start();
  }
  if (plan_ && plan_->site.stage() == v1::SITE_STAGE_PRIMARY) RemoveStoreOnceOld();
}

// Nothing reads it after a promotion, but until then it is the only copy of the cuts after the
// final one.
void Shard::RemoveStoreOnceOld() const {
  std::error_code error;
  if (WallClockNow() - Nanos(plan_->site.step()) > settings_.retention.time)
    std::filesystem::remove_all(StoreFolder(), error);
}

void Shard::Note(NotedCut cut) {
  if (!sender_) return;
  last_noted_ = SteadyClock::now();
  if (!std::exchange(cuts_work_, OkStatus()).ok()) sender_->SetCutProblem("");
  sender_->Add(noted_.Note(std::move(cut)));
}

void Shard::NoteNoCut(const Status& why) {
  if (sender_ && std::exchange(cuts_work_, why) != why) sender_->SetCutProblem(Message(why));
}

void Shard::OnAccepted(IdRun ids) {
  if (sender_) sender_->Add(noted_.Accept(ids));
}

void Shard::OnApplyUpTo(const ApplyUpTo& order) {
  if (!applier_) return;
  applier_->SetWatermark(order.watermark);
  if (order.asks_about == SnapshotId()) return;
  if (order.asks_about < store_->last_id()) SendDurable(order.asks_about);
  SendDurable(SnapshotId(UINT64_MAX));
}

void Shard::SendDurable(SnapshotId highest) {
  const std::optional<IdRun> run = applier_ ? store_->RunUpTo(highest) : std::nullopt;
  if (!run) return;
  const StoredCut applied = applier_->applied().value_or(StoredCut());
  events_.send_durable(*run, {applied.ids.last, applied.time});
}

v1::CutAnswer Shard::Answer(const v1::CutQuestion& question) const {
  v1::CutAnswer answer;
  answer.set_id(question.id());
  const auto cut = store_
                       ? store_->Find(SnapshotId(question.highest()), Nanos(question.latest_ns()))
                       : std::nullopt;
  if (!cut) return answer;
  answer.set_sid(cut->ids.last.value());
  answer.set_time_ns(cut->time.count());
  answer.set_handover(cut->handover);
  return answer;
}

void Shard::Describe(v1::ShardReport& report) {
  report.set_has_log(true);
  stream_.Describe(report);
  // A single cut that fails costs only lag.
  if (report.problem().empty() && SteadyClock::now() - last_noted_ > 1s)
    report.set_problem(Message(cuts_work_));
  if (!store_works_.ok()) {
    report.set_problem(Message(store_works_));
    report.set_apply_problem(report.problem());
  }
  if (!applier_) return;
  const v1::LogStoreState state = store_->state();
  if (const std::string damage = store_->damage(); !damage.empty()) report.set_problem(damage);
  if (!state.refusal().empty()) report.set_problem(state.refusal());
  if (store_->Find(SnapshotId(state.cut_before_restart())))
    report.set_cut_before_restart(state.cut_before_restart());
  applier_->Describe(report);
  report.set_stored_bytes(store_->bytes());
  if (const auto oldest = store_->oldest()) report.set_oldest_cut_ns(oldest->time.count());
}

}  // namespace beaver::shipping
