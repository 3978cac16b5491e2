#include "backend-xdp/protocol/cut_machine.h"

#include "common/check.h"

namespace beaver::backend {
namespace {

// Cuts that packets cause are gathered this long, which paces FINs, or for the longer time while
// ids come in a rush. MARK is answered at once.
constexpr Nanos kCutPacing = 1ms;
constexpr Nanos kRushPacing = 150ms;
constexpr uint64_t kRush = 8;  // Ids in one recording.

}  // namespace

void CutMachine::SetParams(std::optional<GroupParams> params) {
  const bool same_generation = params && params_ && params->group == params_->group &&
                               params->generation == params_->generation;
  if (!same_generation) Disarm();
  params_ = std::move(params);
}

void CutMachine::Disarm() {
  backend_.Arm({});
  hold_from_.reset();
}

std::optional<Order> CutMachine::Read(const v1::Order& order) const {
  if (!params_) return std::nullopt;
  return Order{params_->controller,
               GroupId(order.group()),
               params_->group_name,
               SnapshotId(order.sid()),
               {order.recorders().begin(), order.recorders().end()},
               order.continuous(),
               order.without_kernel(),
               order.log_stride()};
}

std::optional<v1::Armed> CutMachine::OnOrder(const v1::Order& order) {
  if (!params_) return std::nullopt;
  in_rush_ = false;
  backend_.ListenForCuts();  // A recorder that holds packets must hear of its cut at once.
  const SnapshotId sid(order.sid());
  const Arming arming = backend_.Arm(*Read(order));
  hold_from_ = arming.holds_packets ? std::optional(sid) : std::nullopt;

  v1::Armed armed;
  armed.set_group(order.group());
  armed.set_sid(order.sid());
  armed.mutable_failures()->Add(arming.failures.begin(), arming.failures.end());
  // Checked last: if the id is still lower now, no packet can have slipped past.
  if (!order.recorders().empty() && backend_.Sid() >= sid) {
    v1::RecorderResult& failure = *armed.add_failures();
    failure.set_name(order.recorders(0));
    failure.set_error("the backend had already reached the id");
  }
  if (!armed.failures().empty()) Disarm();
  return armed;
}

std::optional<DatagramDrop> CutMachine::OnMark(const Datagram& datagram) {
  if (!std::holds_alternative<Mark>(datagram.body)) return DatagramDrop::kUnexpectedType;
  if (datagram.member != self_) return DatagramDrop::kWrongIncarnation;
  if (!params_ || datagram.group != params_->group) return DatagramDrop::kUnknownGroup;
  if (datagram.generation != params_->generation) return DatagramDrop::kWrongGeneration;
  if (datagram.ids.last > params_->reserved) return DatagramDrop::kUnreservedId;
  backend_.RaiseSid(datagram.ids.last);
  return std::nullopt;
}

void CutMachine::OnCutByPacket() {
  if (hold_from_) return RecordAndFin();
  backend_.RecordAfter(in_rush_ ? kRushPacing : kCutPacing);
}

// For those recorders the cut has only now happened, so a bypass up to now counts.
void CutMachine::OnReleased() {
  BEAVER_CHECK(holding_);
  holding_ = false;
  last_bypass_ = backend_.LastBypass();
  RecordAndFin();
}

void CutMachine::RecordAndFin() {
  backend_.ClearCut();
  backend_.ListenForCuts();
  if (!params_) return;
  const SnapshotId first_round = OpeningId(params_->generation).Next();
  if (const SnapshotId sid = backend_.Sid(); sid > recorded_) {
    if (hold_from_ && sid >= *hold_from_) {
      hold_from_.reset();
      holding_ = true;
    }
    backend_.Record(*params_, sid);
    last_bypass_ = backend_.LastBypass();
    in_rush_ = sid.value() > std::max(recorded_, first_round).value() + kRush;
    recorded_ = sid;
  }
  const bool in_generation = params_->generation != Generation() && applied_;
  if (recorded_ < first_round || !in_generation || holding_) return;
  // NTP may run the kernel's clock up to a tenth fast, and the age must not be overstated.
  const Nanos age = std::max(backend_.Now() - last_bypass_.time, 0ns) / 8 * 7;
  backend_.SendFin({params_->group,
                    params_->generation,
                    self_,
                    {first_round, recorded_},
                    Fin{Bypass{last_bypass_.kind, age, last_bypass_.source}}},
                   params_->controller);
}

}  // namespace beaver::backend
