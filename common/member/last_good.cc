#include "common/member/last_good.h"

#include <google/protobuf/io/zero_copy_stream_impl_lite.h>
#include <spdlog/spdlog.h>

namespace beaver {

LastGood::LastGood(const MemberSettings& settings)
    : name_(settings.name), file_(settings.state_dir / (settings.name + ".assignment")) {}

StatusOr<LastGood::Saved> LastGood::Load() const {
  ASSIGN_OR_RETURN(const std::string bytes, ReadFile(file_));
  v1::SavedAssignment saved;
  const bool parsed = saved.ParseFromString(bytes);
  if (parsed && saved.version() > kFormatVersion) {
    return Failure("{} has format {}, from a later release", file_.native(), saved.version());
  }
  const StatusOr<Endpoint> controller = Endpoint::Parse(saved.controller());
  if (!parsed || saved.name() != name_ || !controller.ok() || !saved.has_assignment()) {
    return Failure("{} is damaged", file_.native());
  }
  return Saved{std::move(*saved.mutable_assignment()), *controller};
}

void LastGood::Save(v1::Assignment assignment, const Endpoint& controller) {
  const absl::MutexLock lock(&mutex_);
  if (!pending_) writer_.loop().Post([this] { WritePending(); });
  pending_ = {std::move(assignment), controller};
}

std::string LastGood::Problem() {
  const absl::MutexLock lock(&mutex_);
  return Message(status_);
}

void LastGood::WritePending() {
  absl::ReleasableMutexLock lock(&mutex_);
  Saved saved = *std::exchange(pending_, std::nullopt);
  lock.Release();
  const Status status = Write(std::move(saved));
  const absl::MutexLock again(&mutex_);
  if (!status.ok() && status != status_) {
    spdlog::warn("cannot keep the configuration for a restart: {}", Message(status));
  }
  status_ = status;
}

Status LastGood::Write(Saved saved) {
  for (v1::GroupPlan& plan : *saved.assignment.mutable_groups()) {
    plan.clear_generation();
    plan.clear_reserved();
    plan.clear_pool_revision();
    if (!plan.echo().empty()) plan.mutable_services()->RemoveLast();
    plan.clear_echo();
  }
  v1::SavedAssignment message;
  message.set_version(kFormatVersion);
  message.set_name(name_);
  message.set_controller(saved.controller.ToString());
  *message.mutable_assignment() = std::move(saved.assignment);
  std::string bytes;
  {
    google::protobuf::io::StringOutputStream stream(&bytes);
    google::protobuf::io::CodedOutputStream coded(&stream);
    coded.SetSerializationDeterministic(true);  // So that a new reservation costs no write.
    message.SerializeToCodedStream(&coded);
  }
  if (bytes == written_) return OkStatus();
  RETURN_IF_ERROR(MakeFolder(file_.parent_path(), 0700));
  RETURN_IF_ERROR(ReplaceFile(file_, bytes));
  written_ = std::move(bytes);
  return OkStatus();
}

}  // namespace beaver
