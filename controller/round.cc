#include "controller/round.h"

#include <algorithm>

namespace beaver::controller {

Round::Round(const Terms& terms, const Roster& roster, ControllerTime now)
    : terms_(terms),
      evidence_{.tau_min = terms.tau_min, .drift_ppm = terms.drift_ppm, .start = now},
      next_send_(now) {
  for (const Member& slb : roster.slbs) {
    slb_positions_[slb.incarnation] = evidence_.slbs.size();
    evidence_.slbs.push_back({slb});
  }
  for (const Member& backend : roster.backends) {
    backend_positions_[backend.incarnation] = evidence_.backends.size();
    evidence_.backends.push_back({backend});
  }
}

void Round::OnAck(Incarnation slb, IdRun ids, const Ack& ack, ControllerTime now) {
  const auto found = slb_positions_.find(slb);
  if (found == slb_positions_.end() || !ids.Contains(terms_.id)) return;
  SlbEvidence& evidence = evidence_.slbs[found->second];
  if (evidence.ack) return;
  evidence.ack = {ack, now};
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
  if (evidence == nullptr || evidence->fin) return;
  evidence->fin = {fin, now};
  if (evidence->Complete()) ++complete_backends_;
}

void Round::OnState(Incarnation backend, IdRun ids, const v1::RecorderResult& state) {
  BackendEvidence* evidence = FindBackend(backend, ids);
  if (evidence == nullptr || !evidence->member.recorders.contains(state.name())) return;
  if (evidence->states.emplace(state.name(), state).second && evidence->Complete()) {
    ++complete_backends_;
  }
}

void Round::Interrupt(const Roster& successor) {
  std::set<SessionId> staying;
  for (const Member& slb : successor.slbs) staying.insert(slb.session);
  for (const Member& backend : successor.backends) staying.insert(backend.session);
  for (SlbEvidence& slb : evidence_.slbs) slb.left = !staying.contains(slb.member.session);
  for (BackendEvidence& backend : evidence_.backends) {
    backend.left = !staying.contains(backend.member.session);
  }
  evidence_.membership_changed = true;
}

Outgoing Round::Address(const Member& to, const decltype(Datagram::body)& body) const {
  return {to.control,
          {terms_.group, terms_.generation, to.incarnation, {terms_.id, terms_.id}, body}};
}

void Round::Poll(ControllerTime now, std::vector<Outgoing>& out) {
  if (now < next_send_) return;
  next_send_ = now + resend_;
  resend_ = std::min(2 * resend_, kLongestResend);
  for (const SlbEvidence& slb : evidence_.slbs) {
    if (!slb.ack) out.push_back(Address(slb.member, Init{}));
  }
  // A MARK reaches a backend without passing an SLB, so tau_min says nothing of what follows it.
  // It is safe only once every SLB has switched.
  if (acks_ < evidence_.slbs.size()) return;
  for (const BackendEvidence& backend : evidence_.backends) {
    if (!backend.fin) out.push_back(Address(backend.member, Mark{}));
  }
}

bool Round::Over(ControllerTime now) const {
  return evidence_.membership_changed || now >= terms_.deadline ||
         (acks_ == evidence_.slbs.size() && complete_backends_ == evidence_.backends.size());
}

v1::Snapshot Round::Finish(ControllerTime now) {
  evidence_.end = now;
  v1::Snapshot snapshot;
  SetVerdict(Judge(evidence_), snapshot);
  snapshot.set_window_ns(Window(evidence_).value_or(0ns).count());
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
    for (auto& [name, state] : backend.states) *result.add_recorders() = std::move(state);
  }
  return snapshot;
}

void SetVerdict(const std::optional<Rejection>& rejection, v1::Snapshot& snapshot) {
  snapshot.set_verdict(rejection ? v1::VERDICT_REJECTED : v1::VERDICT_ACCEPTED);
  if (!rejection) return;
  snapshot.set_reason(rejection->reason);
  snapshot.set_host(rejection->host);
  snapshot.set_detail(rejection->detail);
}

}  // namespace beaver::controller
