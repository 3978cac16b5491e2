#include "backend-xdp/recorders/log/log_recorder.h"

#include "backend-xdp/recorders/log/program_service.h"
#include "backend-xdp/recorders/log/redis_service.h"
#include "common/rpc/tls_finding.h"

namespace beaver::backend {

StatusOr<std::unique_ptr<Recorder>> LogRecorder::Open(const RecorderContext& context,
                                                      const LogRecorderSettings* settings) {
  std::unique_ptr<LogRecorder> recorder(new LogRecorder(context.datapath));
  if (settings != nullptr) RETURN_IF_ERROR(recorder->Start(context, *settings));
  return recorder;
}

Status LogRecorder::Start(const RecorderContext& context, const LogRecorderSettings& settings) {
  const MemberSettings& member = context.settings.member;
  if (settings.tls.empty() && member.credentials)
    return Failure("the log recorder needs tls, set to a file from \"beaverctl pki issue site {}\"",
                   member.name);
  ASSIGN_OR_RETURN(credentials_,
                   OpenOwnCredentials(settings.tls, {Role::kSite, member.name}, true, "the log"));
  const LoggedService::CutSink sink = std::bind_front(&LogRecorder::Note, this);
  if (settings.redis) {
    service_ = std::make_unique<RedisService>(context, settings, sink);
  } else {
    ASSIGN_OR_RETURN(service_, ProgramService::Open(context, settings.app, sink));
  }
  ASSIGN_OR_RETURN(
      shard_,
      shipping::Shard::Open(
          context.loop, {settings.folder, settings.port, credentials_, settings.retention},
          std::bind_front(&LoggedService::MakeSource, service_.get()),
          std::bind_front(&LoggedService::MakeTarget, service_.get()), context.shard_events));
  return OkStatus();
}

Arming LogRecorder::Arm(const Order& order) {
  if (service_) service_->SetStride(std::max<uint64_t>(order.log_stride, 1));
  return {};
}

void LogRecorder::Record(const GroupParams& /*params*/, SnapshotId sid) {
  if (shard_ && shard_->ships()) service_->Record(sid);
}

void LogRecorder::FollowSite(const std::optional<shipping::ShardPlan>& plan) {
  if (!shard_) return;
  const uint64_t handover =
      plan && plan->site.stage() == v1::SITE_STAGE_HANDING_OVER ? plan->site.asked() : 0;
  if (std::exchange(handover_, handover) != handover) fenced_at_ = datapath_.sid();
  shard_->Follow(plan);
  service_->SetShipping(shard_->ships());
}

// A cut from after the fence holds every write that a client was told of.
void LogRecorder::Note(StatusOr<shipping::NotedCut> cut) {
  if (!cut.ok()) return shard_->NoteNoCut(cut.status());
  if (cut->ids.first > fenced_at_) cut->handover = handover_;
  shard_->Note(*std::move(cut));
}

void LogRecorder::Check() {
  if (!shard_) return;
  shard_->Check();
  service_->SetShipping(shard_->ships());
}

void LogRecorder::Examine(Findings& findings) const {
  AddTlsFinding(findings, credentials_.get());
  if (shard_ && shard_->ships()) service_->Examine(findings);
}

}  // namespace beaver::backend
