#include "backend-xdp/agent/site_follower.h"

#include <spdlog/spdlog.h>

#include "common/model/site.h"

namespace beaver::backend {

SiteFollower::SiteFollower(const MemberSettings& settings, Incarnation self, Recorder& recorders,
                           DatagramSocket& socket, std::function<void(v1::MemberUpdate)> send,
                           EventLoop::Task refollow)
    : name_(settings.name),
      file_(settings.state_dir / (settings.name + ".site")),
      self_(self),
      recorders_(recorders),
      socket_(socket),
      send_(std::move(send)),
      refollow_(std::move(refollow)) {
  Load();
}

shipping::Shard::Events SiteFollower::ShardEvents() {
  return {std::bind_front(&SiteFollower::OnPeer, this),
          std::bind_front(&SiteFollower::Report, this),
          std::bind_front(&SiteFollower::SendDurable, this)};
}

void SiteFollower::Load() {
  const StatusOr<std::string> bytes = ReadFile(file_);
  if (absl::IsNotFound(bytes.status()) ||
      (bytes.ok() && own_.ParseFromString(*bytes) && own_.version() == 1))
    return;
  spdlog::warn("cannot read {}, so the controller's word on the group's role holds",
               file_.native());
  own_.Clear();
}

Status SiteFollower::Save(const v1::SiteState& site) const {
  v1::SavedSite saved = own_;
  saved.set_version(1);
  *saved.mutable_site() = site;
  RETURN_IF_ERROR(MakeFolder(file_.parent_path(), 0700));
  return ReplaceFile(file_, saved.SerializeAsString());
}

// No client is served before the role is on the disk: an agent that restarted as a standby would
// take the service back to a cut. A promotion that is forgotten only begins again.
void SiteFollower::Adopt(const v1::SiteState& next) {
  saved_ = next.stage() == v1::SITE_STAGE_PROMOTING ? OkStatus() : Save(next);
  const v1::SiteStage before = own_.site().stage();
  if (!saved_.ok() && RefusesClients(before) && !RefusesClients(next.stage())) return;
  if (AppliesLog(before) && !AppliesLog(next.stage())) recorders_.FollowSite(std::nullopt);
  if (next.stage() != before)
    spdlog::warn("group {} {}, in term {}", own_.group(), DescribeStage(next.stage()), next.term());
  *own_.mutable_site() = next;
}

// The service, or this agent, may have restarted since the controller heard that it was ready.
bool SiteFollower::AwaitsPromotion(const v1::SiteState& next) {
  const shipping::Shard* shard = recorders_.shard();
  return plan_ && shard != nullptr && AppliesLog(own_.site().stage()) && ShipsLog(next.stage()) &&
         next.final_id() != 0 && shard->promoted() != SnapshotId(next.final_id());
}

v1::Assignment SiteFollower::Amend(v1::Assignment assignment) {
  if (const std::string name = assignment.groups().empty() ? "" : assignment.groups(0).name();
      name != own_.group()) {
    if (own_.has_site()) unlink(file_.c_str());
    recorders_.FollowSite(std::nullopt);
    own_.Clear();
    own_.set_group(name);
  }
  plan_.reset();
  assigned_.Clear();
  if (assignment.groups().empty()) return assignment;

  v1::GroupPlan& group = *assignment.mutable_groups(0);
  plan_ = shipping::ShardPlan::From(group, name_);
  v1::SiteState next = assigned_ = group.site();
  if (AwaitsPromotion(next)) {
    next.set_stage(v1::SITE_STAGE_PROMOTING);
    next.set_step(next.step() - 1);
  }
  if (!IsLater(own_.site(), next) && own_.site().SerializeAsString() != next.SerializeAsString())
    Adopt(next);
  if (own_.has_site()) *group.mutable_site() = own_.site();
  if (plan_) plan_->site = own_.site();
  group.set_fence(FenceWith(group.fence(), own_.site().stage()));
  return assignment;
}

void SiteFollower::OnApplied(const std::optional<GroupParams>& params) {
  params_ = params;
  recorders_.FollowSite(plan_);
  SendReport();
}

void SiteFollower::OnPeer(const v1::SiteState& peer) {
  const std::optional<v1::SiteState> next = plan_ ? LearnFromPeer(own_.site(), peer) : std::nullopt;
  if (!next) return;
  Adopt(*next);
  refollow_();
}

std::optional<DatagramDrop> SiteFollower::OnDatagram(const Datagram& datagram) {
  if (datagram.member != self_) return DatagramDrop::kWrongIncarnation;
  if (!params_ || datagram.group != params_->group) return DatagramDrop::kUnknownGroup;
  if (datagram.generation != params_->generation) return DatagramDrop::kWrongGeneration;
  shipping::Shard* shard = recorders_.shard();
  if (shard == nullptr) return std::nullopt;
  if (const auto* order = std::get_if<ApplyUpTo>(&datagram.body)) {
    shard->OnApplyUpTo(*order);
  } else {
    shard->OnAccepted(datagram.ids);
  }
  return std::nullopt;
}

void SiteFollower::SendDurable(IdRun ids, const Durable& durable) {
  if (params_)
    socket_.Send({params_->group, params_->generation, self_, ids, durable}, params_->controller);
}

void SiteFollower::Answer(const v1::CutQuestion& question) {
  v1::MemberUpdate update;
  if (const shipping::Shard* shard = recorders_.shard())
    *update.mutable_cut() = shard->Answer(question);
  update.mutable_cut()->set_id(question.id());
  send_(std::move(update));
}

void SiteFollower::Report() {
  if (!saved_.ok()) saved_ = Save(own_.site());
  if (IsLater(assigned_, own_.site()) && !AwaitsPromotion(assigned_)) return refollow_();
  SendReport();
}

void SiteFollower::SendReport() {
  if (!own_.has_site()) return;
  v1::MemberUpdate update;
  v1::ShardReport& report = *update.mutable_shard();
  report.set_group(own_.group());
  *report.mutable_site() = own_.site();
  if (shipping::Shard* shard = recorders_.shard()) shard->Describe(report);
  if (!saved_.ok()) report.set_problem("it cannot save its role: " + Message(saved_));
  send_(std::move(update));
}

}  // namespace beaver::backend
