#include "controller/rounds/shipping_rounds.h"

#include "common/model/names.h"
#include "controller/rounds/judged_run.h"

namespace beaver::controller {
namespace {

constexpr Nanos kShippingRetry = 20ms;
constexpr uint64_t kShippingInFlight = 64;

}  // namespace

ShippingRounds::ShippingRounds()
    : request_{.watch = true,
               .for_shipping = true,
               .remaining = UINT64_MAX,
               .in_flight = kShippingInFlight,
               .on_verdicts = [this](const auto& verdicts) { OnVerdicts(*verdicts); }} {}

void ShippingRounds::Start(const GenerationParams& params, Roster roster, Nanos interval,
                           Timekeeper& timekeeper, ControllerTime now, Outbox& out) {
  for (Member& backend : roster.backends) backend.recorders.clear();
  request_.period = interval;
  scheduler_.emplace(
      request_,
      std::make_shared<Participants>(Participants{params, request_.mode, std::move(roster)}),
      timekeeper, SnapshotId(), now, out);
}

void ShippingRounds::Stop() {
  scheduler_.reset();
  untold_.reset();
  pausing_ = false;
}

void ShippingRounds::OnDatagram(const Datagram& datagram, const Timing& timing) {
  if (scheduler_) scheduler_->OnDatagram(datagram, timing);
}

void ShippingRounds::OnVerdicts(const JudgedRun& verdicts) {
  const Evidence& evidence = verdicts.evidence();
  if (!evidence.participants->roster.absent.empty()) return;
  const IdRun ids = verdicts.ids();
  SnapshotId last = ids.last;
  while (last >= ids.first && !verdicts.Accepts(last)) last = SnapshotId(last.value() - 1);
  if (last < ids.first) {
    const Rejection why = *verdicts.RejectionOf(ids.last);
    last_rejection_ = fmt::format("{}: {}", EnumName(why.reason), why.detail);
    return;
  }
  if (last <= accepted_.last) return;  // A snapshot's verdict waits for its state.
  SnapshotId first = last;
  while (first > ids.first && verdicts.Accepts(SnapshotId(first.value() - 1)))
    first = SnapshotId(first.value() - 1);
  accepted_ = {accepted_time_ && accepted_.last.Next() == first ? accepted_.first : first, last};
  accepted_time_ = evidence.end;
  untold_ = evidence.participants;
  last_rejection_.clear();
}

void ShippingRounds::Poll(ControllerTime now, const RoundScheduler::IdSource& take, Outbox& out) {
  if (scheduler_) {
    if (!take) scheduler_->Close();
    scheduler_->Poll(now, take, out);
    if (scheduler_->failure()) {
      last_rejection_ = scheduler_->failure()->detail;
      next_start_ = now + kShippingRetry;
    }
    if (scheduler_->Over()) scheduler_.reset();
  }
  pausing_ = !scheduler_ && now < next_start_;
  if (!untold_) return;
  for (const Member& backend : untold_->roster.backends)
    untold_->params.Send(backend, accepted_, Accepted{}, out);
  untold_.reset();
}

ControllerTime ShippingRounds::NextPoll() const {
  if (scheduler_) return scheduler_->NextPoll();
  return pausing_ ? next_start_ : ControllerTime::max();
}

}  // namespace beaver::controller
