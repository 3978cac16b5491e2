#include "controller/round.h"

#include <algorithm>

#include "controller/in_flight.h"

namespace beaver::controller {
namespace {

// The kernel recorder always runs, and needs no order.
v1::Order OrderFor(const Member& backend, const Round::Terms& terms) {
  v1::Order order;
  order.set_group(terms.group.value());
  order.set_sid(terms.id.value());
  for (const auto& [name, kind] : backend.recorders) {
    if (kind != v1::RECORDER_KIND_KERNEL) order.add_recorders(name);
  }
  return order;
}

void SendOrder(SessionId to, v1::Order order, Outbox& out) {
  const auto instruction = std::make_shared<v1::Instruction>();
  *instruction->mutable_order() = std::move(order);
  out.instructions.emplace_back(to, instruction);
}

}  // namespace

Round::Round(const Terms& terms, const Roster& roster, ControllerTime now, Outbox& out)
    : terms_(terms),
      evidence_{.tau_min = terms.tau_min, .drift_ppm = terms.drift_ppm, .start = now} {
  for (const Member& slb : roster.slbs) {
    slb_positions_[slb.incarnation] = evidence_.slbs.size();
    evidence_.slbs.push_back({slb});
  }
  for (const Member& backend : roster.backends) {
    v1::Order order = OrderFor(backend, terms);
    backend_positions_[backend.incarnation] = evidence_.backends.size();
    evidence_.backends.push_back({.member = backend, .arming = !order.recorders().empty()});
    states_due_ += backend.recorders.size();
    if (order.recorders().empty()) continue;
    ordered_.push_back(backend.session);
    SendOrder(backend.session, std::move(order), out);
  }
  arming_ = ordered_.size();
  next_send_ = arming_ == 0 ? now : ControllerTime::max();
}

void Round::OnArmed(Incarnation backend, const v1::Armed& armed) {
  const IdRun ids{SnapshotId(armed.sid()), SnapshotId(armed.sid())};
  BackendEvidence* evidence = FindBackend(backend, ids);
  if (evidence == nullptr || !std::exchange(evidence->arming, false)) return;
  for (const v1::RecorderResult& failure : armed.failures()) OnState(backend, ids, {failure});
  arming_failed_ = arming_failed_ || !armed.failures().empty();
  if (--arming_ == 0) next_send_ = evidence_.start;
}

void Round::OnAck(Incarnation slb, IdRun ids, const Ack& ack, ControllerTime now) {
  const auto found = slb_positions_.find(slb);
  if (!issued_ || found == slb_positions_.end() || !ids.Contains(terms_.id)) return;
  SlbEvidence& evidence = evidence_.slbs[found->second];
  if (evidence.ack) return;
  evidence.ack = {ack, now};
  last_answer_ = now;
  if (++acks_ == evidence_.slbs.size()) {
    next_send_ = now;
    resend_ = kFirstResend;
  }
}

BackendEvidence* Round::FindBackend(Incarnation backend, IdRun ids) {
  const auto found = backend_positions_.find(backend);
  if (found == backend_positions_.end() || !ids.Contains(terms_.id)) return nullptr;
  return &evidence_.backends[found->second];
}

void Round::OnFin(Incarnation backend, IdRun ids, const Fin& fin, ControllerTime now) {
  BackendEvidence* evidence = FindBackend(backend, ids);
  if (!issued_ || evidence == nullptr || evidence->fin) return;
  evidence->fin = {fin, now};
  last_answer_ = now;
  ++fins_;
}

void Round::OnState(Incarnation backend, IdRun ids, Recorded state) {
  BackendEvidence* evidence = FindBackend(backend, ids);
  if (evidence == nullptr) return;
  const auto recorder = evidence->member.recorders.find(state.result.name());
  if (recorder == evidence->member.recorders.end()) return;
  state.result.set_kind(recorder->second);
  if (!state.file && !state.result.sha256().empty())
    state.result.set_error("its file did not arrive");
  if (evidence->states.emplace(recorder->first, std::move(state)).second) --states_due_;
}

bool Round::Wants(Incarnation backend, IdRun ids, const std::string& recorder) {
  const BackendEvidence* evidence = FindBackend(backend, ids);
  if (evidence == nullptr || !evidence->member.recorders.contains(recorder) ||
      evidence->states.contains(recorder)) {
    return false;
  }
  if (!lost_) lost_ = Judge(evidence_);
  if (!lost_) return true;
  Recorded waived;
  waived.result.set_name(recorder);
  OnState(backend, ids, std::move(waived));
  return false;
}

void Round::Interrupt(const Roster& successor) {
  std::set<SessionId> staying;
  for (const Member& slb : successor.slbs) staying.insert(slb.session);
  for (const Member& backend : successor.backends) staying.insert(backend.session);
  for (SlbEvidence& slb : evidence_.slbs) slb.left = !staying.contains(slb.member.session);
  for (BackendEvidence& backend : evidence_.backends)
    backend.left = !staying.contains(backend.member.session);
  evidence_.membership_changed = true;
}

void Round::Send(const Member& to, const decltype(Datagram::body)& body, Outbox& out) const {
  out.datagrams.emplace_back(
      to.control,
      Datagram{terms_.group, terms_.generation, to.incarnation, {terms_.id, terms_.id}, body});
}

void Round::Poll(ControllerTime now, Outbox& out) {
  if (now < next_send_) return;
  if (!std::exchange(issued_, true)) evidence_.start = now;
  next_send_ = Answered() ? ControllerTime::max() : now + resend_;
  resend_ = std::min(2 * resend_, kLongestResend);
  for (const SlbEvidence& slb : evidence_.slbs) {
    if (!slb.ack) Send(slb.member, Init{}, out);
  }
  // A MARK reaches a backend without passing an SLB, so tau_min says nothing of what follows it.
  // It is safe only once every SLB has switched.
  if (acks_ < evidence_.slbs.size()) return;
  for (const BackendEvidence& backend : evidence_.backends) {
    if (!backend.fin) Send(backend.member, Mark{}, out);
  }
}

bool Round::Over(ControllerTime now) const {
  return evidence_.membership_changed || arming_failed_ || Complete() || now >= Deadline();
}

Outcome Round::Finish(ControllerTime now, Outbox& out) {
  if (!Complete()) {
    for (const SessionId backend : ordered_) SendOrder(backend, {}, out);
  }
  evidence_.end = now;
  evidence_.expired = !evidence_.membership_changed && !arming_failed_;
  std::optional<Rejection> rejection = lost_ ? lost_ : Judge(evidence_);
  if (!rejection && !Complete())
    rejection = {v1::REASON_RECORD_FAILED, "", "a backend could not arm its recorders"};

  Outcome outcome;
  v1::Snapshot& snapshot = outcome.snapshot;
  SetVerdict(rejection, snapshot);
  snapshot.set_window_ns(Window(evidence_).value_or(0ns).count());
  if (Answered()) snapshot.set_collect_ns((now - last_answer_).count());
  for (const SlbEvidence& slb : evidence_.slbs) {
    v1::SlbResult& result = *snapshot.add_slbs();
    result.set_name(slb.member.name);
    result.set_acked(slb.ack.has_value());
    if (slb.ack) result.set_latest_ns((slb.ack->arrival - evidence_.start).count());
  }
  for (BackendEvidence& backend : evidence_.backends) {
    v1::BackendResult& result = *snapshot.add_backends();
    result.set_name(backend.member.name);
    result.set_finished(backend.fin.has_value());
    if (backend.fin) result.set_fin_ns((backend.fin->arrival - evidence_.start).count());
    for (auto& [name, state] : backend.states) {
      snapshot.set_size(snapshot.size() + state.result.size());
      *result.add_recorders() = std::move(state.result);
      if (state.file) outcome.files[{backend.member.name, name}] = std::move(state.file);
    }
  }
  AddInFlight(snapshot);
  return outcome;
}

void SetVerdict(const std::optional<Rejection>& rejection, v1::Snapshot& snapshot) {
  snapshot.set_verdict(rejection ? v1::VERDICT_REJECTED : v1::VERDICT_ACCEPTED);
  if (!rejection) return;
  snapshot.set_reason(rejection->reason);
  snapshot.set_host(rejection->host);
  snapshot.set_detail(rejection->detail);
}

}  // namespace beaver::controller
