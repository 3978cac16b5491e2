#include "backend-xdp/recorders/restorer.h"

#include <fcntl.h>
#include <spdlog/spdlog.h>

#include "common/model/names.h"
#include "common/unnamed_file.h"

namespace beaver::backend {
namespace {

// Copies take room, and a controller that dies cannot say that it no longer needs them. This is
// long enough for the slowest of the other backends, and for a snapshot of the present state.
constexpr Nanos kCopyLifetime = 6h;

Status OfRecorder(const StateCopy& copy, const Status& status) {
  return status.ok() ? status : Failure("{}: {}", copy.result.name(), Message(status));
}

}  // namespace

Restorer::Restorer(EventLoop& loop, const Settings& settings, Recorder& recorders,
                   StateSender& sender, std::function<void(v1::MemberUpdate)> answer)
    : settings_(settings),
      recorders_(recorders),
      sender_(sender),
      answer_(std::move(answer)),
      expiry_(loop, [this] { Discard(); }) {}

Restorer::~Restorer() { Cancel(); }

void Restorer::Cancel() {
  std::exchange(stop_, {}).request_stop();
  loading_ = false;
}

void Restorer::Discard() {
  thread_.loop().Post([this] { items_.clear(); });
}

void Restorer::OnFence(v1::FenceStage fence) {
  if (loading_ && fence != v1::FENCE_STAGE_CLOSED) Cancel();
}

void Restorer::Obey(const v1::RestoreOrder& order, const Endpoint& controller,
                    v1::FenceStage fence) {
  Cancel();
  if (order.step() == v1::RestoreOrder::STEP_DISCARD) return Discard();
  expiry_.After(kCopyLifetime);
  loading_ = order.step() == v1::RestoreOrder::STEP_LOAD;
  const bool exposed = loading_ && fence != v1::FENCE_STAGE_CLOSED;
  std::vector<std::shared_ptr<Loader>> loaders;
  for (const v1::RestoreOrder::Item& item : order.items())
    loaders.push_back(recorders_.LoaderOf(item.state().name()));
  thread_.loop().Post([=, this, stop = stop_.get_token()] {
    Status status = Failure("it is not fenced");
    if (stop.stop_requested()) {
      status = Failure("the order was cancelled");
    } else if (order.step() == v1::RestoreOrder::STEP_COPY) {
      status = Copy(order, loaders, controller, stop);
    } else if (!exposed) {
      status = Continue(order, stop);
    }
    if (!status.ok())
      spdlog::error("cannot restore {}: {}", SnapshotLabel(order.group(), order.sid()),
                    Message(status));
    v1::MemberUpdate update;
    update.mutable_restore()->set_id(order.id());
    if (!status.ok()) update.mutable_restore()->set_error(FailedResult("", status).error());
    answer_(std::move(update));
  });
}

Status Restorer::Copy(const v1::RestoreOrder& order,
                      const std::vector<std::shared_ptr<Loader>>& loaders,
                      const Endpoint& controller, const std::stop_token& stop) {
  std::map<std::string, UniqueFd> kept;  // By hash.
  for (Item& old : std::exchange(items_, {})) {
    const std::string& hash = old.copy.result.sha256();
    if (std::ranges::any_of(order.items(),
                            [&](const auto& item) { return item.state().sha256() == hash; }))
      kept[hash] = std::move(old.copy.file);
  }
  std::vector<Item> items;
  for (const v1::RestoreOrder::Item& given : order.items()) {
    Item item{{order.group(), order.sid(), given.source(), given.state()}, loaders[items.size()]};
    StateCopy& copy = item.copy;
    if (!item.loader)
      return OfRecorder(copy, Failure("this backend's file does not allow a restore"));
    copy.file = std::move(kept[copy.result.sha256()]);
    if (!copy.result.sha256().empty() && !copy.file.valid())
      RETURN_IF_ERROR(OfRecorder(copy, Download(order.id(), controller, copy, stop)));
    RETURN_IF_ERROR(OfRecorder(copy, item.loader->Check(copy, stop)));
    items.push_back(std::move(item));
  }
  items_ = std::move(items);
  return OkStatus();
}

// The file has no name, so nothing is left of it after a crash.
Status Restorer::Download(uint64_t order, const Endpoint& controller, StateCopy& copy,
                          const std::stop_token& stop) {
  const Path& folder = settings_.spool_dir;
  RETURN_IF_ERROR(MakeFolder(folder, 0700));
  copy.file = OpenUnnamedFile(folder);
  if (!copy.file.valid()) return ErrnoError("cannot write in {}", folder.native());
  const uint64_t size = copy.result.size();
  std::error_code error;
  if (const uint64_t room = std::filesystem::space(folder, error).available;
      !error && room < size) {
    return Failure("the state takes {}, and {} has room for {}; make room, or set spool_dir",
                   FormatSize(size), folder.native(), FormatSize(room));
  }
  StateDigest digest;
  uint64_t written = 0;
  Decompressor decompressor([&](std::string_view bytes) {
    digest.Add(bytes);
    return (written += bytes.size()) <= size
               ? WriteAll(copy.file.get(), bytes, folder)
               : Error(StatusCode::kDataLoss, "the state is damaged: it has over {} bytes", size);
  });
  RETURN_IF_ERROR(
      sender_.Download(controller, order, copy.result.name(), stop,
                       [&](std::string_view bytes) { return decompressor.Add(bytes); }));
  RETURN_IF_ERROR(decompressor.Finish());
  return digest.Check(copy.result);
}

Status Restorer::Continue(const v1::RestoreOrder& order, const std::stop_token& stop) {
  if (items_.empty() || items_.front().copy.sid != order.sid())
    return Failure("it no longer has its copies");
  for (Item& item : items_) {
    if (order.step() == v1::RestoreOrder::STEP_LOAD) {
      RETURN_IF_ERROR(OfRecorder(item.copy, item.loader->Load(item.copy, stop)));
      item.loaded = true;
      spdlog::info("loaded {} from {}", item.copy.result.name(),
                   SnapshotLabel(order.group(), order.sid()));
    } else if (order.step() == v1::RestoreOrder::STEP_CONFIRM && item.loaded) {
      RETURN_IF_ERROR(
          OfRecorder(item.copy, item.loader->Confirm(item.copy, Nanos(order.timeout_ns()), stop)));
    } else {
      return Failure("it cannot take that step now");
    }
  }
  return OkStatus();
}

}  // namespace beaver::backend
