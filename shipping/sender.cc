#include "shipping/sender.h"

#include <poll.h>
#include <sys/eventfd.h>

#include "common/model/state_codec.h"
#include "common/text.h"
#include "shipping/packing.h"

namespace beaver::shipping {
namespace {

constexpr size_t kMostUnsentCuts = 4096;
constexpr Nanos kWithoutCuts = 20ms;  // How long the log waits for a cut to go with.
constexpr Nanos kForMoreLog = 200us;  // For a cut that is ahead of what the source has.
constexpr Nanos kKeepAliveInterval = 500ms;
constexpr Nanos kCutsOverdue = 2s;
constexpr Nanos kShortestRedial = 20ms;
constexpr Nanos kLongestRedial = 40ms;
// A copy costs the primary a fork, so one that has failed is not repeated at once.
constexpr Nanos kLongestCopyPause = 1min;

}  // namespace

Sender::Sender(ShardPlan plan, std::shared_ptr<CredentialsFile> credentials,
               SourceMaker make_source, StreamState& state, PeerListener on_peer)
    : credentials_(std::move(credentials)),
      make_source_(std::move(make_source)),
      state_(state),
      on_peer_(std::move(on_peer)),
      wakeup_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)),
      plan_(std::move(plan)),
      thread_([this](const std::stop_token& stop) { Run(stop); }) {}

// The standby takes each cut for one of the shards that the stream began with.
void Sender::SetPlan(ShardPlan plan) {
  const absl::MutexLock lock(&mutex_);
  plan_ = std::move(plan);
  ++edition_;
  cuts_.clear();
  eventfd_write(wakeup_.get(), 1);
}

void Sender::Add(const std::vector<NotedCut>& accepted) {
  if (accepted.empty()) return;
  absl::ReleasableMutexLock lock(&mutex_);
  cuts_.insert(cuts_.end(), accepted.begin(), accepted.end());
  while (cuts_.size() > kMostUnsentCuts) cuts_.pop_front();
  const bool streaming = streaming_;
  lock.Release();
  if (streaming) eventfd_write(wakeup_.get(), 1);
}

void Sender::SetCutProblem(const std::string& problem) {
  const absl::MutexLock lock(&mutex_);
  cut_problem_ = problem;
}

bool Sender::Wait(Nanos time, int fd) const {
  std::array<pollfd, 2> sources = {{{wakeup_.get(), POLLIN, 0}, {fd, POLLIN, 0}}};
  const timespec limit = ToTimespec(time);
  ppoll(sources.data(), sources.size(), &limit, nullptr);
  eventfd_t ignored = 0;
  if (sources[0].revents != 0) eventfd_read(wakeup_.get(), &ignored);
  return sources[1].revents != 0;
}

void Sender::Run(const std::stop_token& stop) {
  const std::stop_callback wake(stop, [this] { eventfd_write(wakeup_.get(), 1); });
  const std::unique_ptr<LogSource> source = make_source_(stop);
  Nanos pause{};
  while (!stop.stop_requested()) {
    const auto start = SteadyClock::now();
    Stream stream{*source, stop};
    const Status status = RunStream(stream);
    stream.link.reset();
    {
      const absl::MutexLock lock(&mutex_);
      streaming_ = false;
    }
    if (stop.stop_requested()) break;
    state_.Set(StreamState::Phase::kDown, absl::IsCancelled(status) ? "" : Message(status));
    const bool had_worked = stream.carried_cuts && SteadyClock::now() - start > 100ms;
    const Nanos longest = stream.copied                      ? kLongestCopyPause
                          : absl::IsPermissionDenied(status) ? 1s
                                                             : kLongestRedial;
    pause = had_worked || absl::IsCancelled(status)
                ? 0ns
                : std::clamp(2 * pause, kShortestRedial, longest);
    Wait(pause);
  }
}

Status Sender::RunStream(Stream& stream) {
  absl::ReleasableMutexLock lock(&mutex_);
  const ShardPlan plan = plan_;
  stream.edition = edition_;
  lock.Release();
  StatusOr<std::unique_ptr<Link>> link =
      Link::Dial({credentials_, plan.address, plan.partner, plan.partner_endpoint}, stream.stop);
  // Even with its service down, it must learn whether it is still the primary.
  const StatusOr<LogSource::Description> service = stream.source.Describe();
  if (!link.ok()) return service.ok() ? link.status() : service.status();
  stream.link = *std::move(link);
  v1::ShipHello hello;
  hello.set_version(1);
  hello.set_group(plan.group);
  hello.set_backend(plan.backend);
  hello.set_to_group(plan.peer_group);
  hello.set_to_backend(plan.partner);
  *hello.mutable_site() = plan.site;
  hello.mutable_shards()->Add(plan.shards.begin(), plan.shards.end());
  if (service.ok()) hello.set_layout(service->layout);
  if (!service.ok()) hello.set_problem(Message(service.status()));
  RETURN_IF_ERROR(stream.link->Send(hello));
  const StatusOr<v1::ShipReply> reply = AwaitReply(stream);
  RETURN_IF_ERROR(service.status());
  RETURN_IF_ERROR(reply.status());

  stream.position = {reply->history(), reply->offset()};
  ASSIGN_OR_RETURN(const bool resumed,
                   reply->history().empty() ? false : stream.source.Resume(stream.position));
  if (!resumed) RETURN_IF_ERROR(SendCopy(stream, service->offer));
  {
    const absl::MutexLock again(&mutex_);
    streaming_ = true;
  }
  state_.Set(StreamState::Phase::kUp);
  stream.last_cut = SteadyClock::now();
  while (true) {
    ASSIGN_OR_RETURN(const bool more, SendBatch(stream, true));
    RETURN_IF_ERROR(KeepAlive(stream, false));
    const bool readable = Wait(more        ? 0ns
                               : HasCuts() ? kForMoreLog
                                           : kWithoutCuts,
                               stream.link->fd());
    if (readable) RETURN_IF_ERROR(AwaitReply(stream).status());
  }
}

StatusOr<v1::ShipReply> Sender::AwaitReply(Stream& stream) {
  v1::ShipReply reply;
  RETURN_IF_ERROR(stream.link->Receive(reply));
  if (reply.has_site()) on_peer_(reply.site());
  if (reply.refusal().empty()) return reply;
  return Error(reply.soon_over() ? StatusCode::kUnavailable : StatusCode::kPermissionDenied,
               "its partner refuses the stream: {}", Printable(reply.refusal()));
}

// The log flows meanwhile, or the spool would have to hold all of it.
Status Sender::SendCopy(Stream& stream, const v1::CopyOffer& offer) {
  v1::ShipMessage message;
  *message.mutable_offer() = offer;
  RETURN_IF_ERROR(Send(stream, message));
  RETURN_IF_ERROR(AwaitReply(stream).status());
  state_.Set(StreamState::Phase::kCopying);
  stream.copied = true;
  ASSIGN_OR_RETURN(const StateAt copy,
                   stream.source.TakeCopy([&] { return KeepAlive(stream, true); }));
  ASSIGN_OR_RETURN(const LogSource::Description service, stream.source.Describe());
  if (service.offer.origin() != offer.origin())
    return Failure("the service restarted during its copy");
  stream.position = copy.position;
  message.mutable_copy_start()->set_history(copy.position.history);
  message.mutable_copy_start()->set_offset(copy.position.offset);
  RETURN_IF_ERROR(Send(stream, message));
  uint64_t size = 0;
  static_assert(kStateChunkBytes <= kPartBytes);
  lseek(copy.file.get(), 0, SEEK_SET);
  RETURN_IF_ERROR(ReadChunks(copy.file.get(), "the copy", [&](std::string_view part) -> Status {
    size += part.size();
    *message.mutable_copy_part() = Pack(std::string(part));
    RETURN_IF_ERROR(Send(stream, message));
    for (bool more = true; more;) {
      ASSIGN_OR_RETURN(more, SendBatch(stream, false));
    }
    return OkStatus();
  }));
  message.set_copy_end(size);
  stream.first_offset = copy.position.offset;
  return Send(stream, message);
}

StatusOr<bool> Sender::SendBatch(Stream& stream, bool with_cuts) {
  RETURN_IF_ERROR(CheckWanted(stream));
  v1::ShipMessage message;
  v1::LogBatch& batch = *message.mutable_batch();
  batch.set_offset(stream.position.offset);
  ASSIGN_OR_RETURN(std::string bytes, stream.source.Read(stream.position, kPartBytes));
  const bool full = bytes.size() == kPartBytes;
  if (with_cuts) RETURN_IF_ERROR(TakeCuts(stream, batch));
  if (bytes.empty() && batch.cuts().empty()) return false;
  *batch.mutable_bytes() = Pack(std::move(bytes));
  batch.set_history(stream.position.history);
  batch.set_items(stream.source.items());
  RETURN_IF_ERROR(Send(stream, message));
  return full;
}

// A cut from another history, or from before the copy, has no place in this log.
Status Sender::TakeCuts(Stream& stream, v1::LogBatch& batch) {
  const absl::MutexLock lock(&mutex_);
  if (stream.edition != edition_) return Error(StatusCode::kCancelled, "the plan has changed");
  for (; !cuts_.empty(); cuts_.pop_front()) {
    const NotedCut& cut = cuts_.front();
    if (cut.position.history != stream.position.history ||
        cut.position.offset < stream.first_offset)
      continue;
    if (cut.position.offset > stream.position.offset) break;
    v1::LogCut& sent = *batch.add_cuts();
    sent.set_first(cut.ids.first.value());
    sent.set_last(cut.ids.last.value());
    sent.set_offset(cut.position.offset);
    sent.set_time_ns(cut.time.count());
    sent.set_handover(cut.handover);
    stream.last_cut = SteadyClock::now();
    stream.carried_cuts = true;
  }
  return OkStatus();
}

bool Sender::HasCuts() {
  const absl::MutexLock lock(&mutex_);
  return !cuts_.empty();
}

// The partner's last word says more than a failed send does.
Status Sender::Send(Stream& stream, const v1::ShipMessage& message) {
  const Status sent = stream.link->Send(message);
  if (sent.ok() || !stream.link->HasMore()) return sent;
  const Status last_word = AwaitReply(stream).status();
  return absl::IsPermissionDenied(last_word) ? last_word : sent;
}

Status Sender::KeepAlive(Stream& stream, bool copying) {
  RETURN_IF_ERROR(CheckWanted(stream));
  const auto now = SteadyClock::now();
  if (now - stream.last_word < kKeepAliveInterval) return OkStatus();
  stream.last_word = now;
  v1::ShipMessage message;
  message.set_problem("");
  if (!copying && now - stream.last_cut > kCutsOverdue) {
    const absl::MutexLock lock(&mutex_);
    message.set_problem(cut_problem_.empty() ? "no cut has been accepted lately; \"beaverctl "
                                               "standby status\" at the primary says why"
                                             : cut_problem_);
  }
  return Send(stream, message);
}

Status Sender::CheckWanted(Stream& stream) {
  const absl::MutexLock lock(&mutex_);
  if (stream.edition == edition_ && !stream.stop.stop_requested()) return OkStatus();
  return Error(StatusCode::kCancelled, "the plan has changed");
}

}  // namespace beaver::shipping
