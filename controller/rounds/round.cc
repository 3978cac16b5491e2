#include "controller/rounds/round.h"

#include <algorithm>

namespace beaver::controller {
namespace {

// After the switch nothing is urgent, and quick resends would only add to an overload.
constexpr Nanos kShortestLateResend = 5ms;

}  // namespace

Round::Round(const std::shared_ptr<const Participants>& participants, const Plan& plan,
             Timekeeper& timekeeper, ControllerTime now)
    : plan_(plan),
      timekeeper_(&timekeeper),
      evidence_{participants, plan.ids, now},
      acks_due_(now),
      next_send_(now) {
  for (const Member& slb : participants->roster.slbs) {
    SlbEvidence& evidence =
        evidence_.slbs.emplace_back(SlbEvidence{.member = &slb, .departure = {now}});
    Exchange& exchange = exchanges_.emplace_back();
    if (participants->mode != v1::SWITCH_MODE_SCHEDULED) continue;
    const ClockModel& model = timekeeper.model(slb.incarnation);
    exchange.init.schedule = {std::max(model.Estimate(plan.first_switch), SlbTime()), plan.period};
    evidence.clock = model.Around(exchange.init.schedule->start);  // From before the switch.
    acks_due_ = plan.first_switch + plan.period * (plan.ids.size() - 1) + kAckMargin;
  }
  for (const Member& backend : participants->roster.backends) {
    BackendEvidence& evidence = evidence_.backends.emplace_back(BackendEvidence{&backend});
    for (const auto& [name, recorder] : backend.recorders) evidence.states[name];
    states_due_ += backend.recorders.size();
  }
}

void Round::OnReceipt(size_t slb, const Timing& timing) {
  if (std::exchange(exchanges_[slb].confirmed, true) || ++confirmations_ < exchanges_.size()) {
    return;
  }
  if (exchanges_[slb].init.schedule) {
    timekeeper_->OnScheduleConfirmed(timing.arrival.time - evidence_.start, timing.arrival.time);
  }
  next_send_ = std::max(next_send_, acks_due_);
  tries_ = 0;
}

void Round::OnAck(size_t slb, const Ack& ack, const Timing& timing) {
  SlbEvidence& evidence = evidence_.slbs[slb];
  if (evidence.ack || (evidence.clock && !timing.departure)) return;
  OnReceipt(slb, timing);
  evidence.ack = {ack, timing.arrival};
  if (ack.passing && evidence.clock) {
    const SlbTime middle = ack.passing->schedule.At((plan_.ids.size() - 1) / 2);
    evidence.clock->Intersect(timekeeper_->model(evidence.member->incarnation).Around(middle),
                              middle);
  } else if (ack.passing && !ack.passing->overtaken && exchanges_[slb].sent == 1 &&
             timing.departure) {
    evidence.departure = *timing.departure;  // No other INIT can have caused the switch.
  }
  last_answer_ = std::max(last_answer_, timing.arrival.time);
  if (++acks_ < evidence_.slbs.size()) return;
  next_send_ = evidence_.start;
  tries_ = 0;
}

void Round::OnFin(size_t backend, const Fin& fin, const Moment& arrival) {
  BackendEvidence& evidence = evidence_.backends[backend];
  if (evidence.fin) return;
  evidence.fin = {fin, arrival};
  last_answer_ = std::max(last_answer_, arrival.time);
  ++fins_;
}

void Round::OnState(size_t backend, const std::shared_ptr<const Recorded>& state) {
  auto& wanted = evidence_.backends[backend].states;
  const auto found = wanted.find(state->result.name());
  if (found == wanted.end() || evidence_.Covers(found->second)) return;
  BackendEvidence::States& states = found->second;
  if (!state->ids.Contains(states.empty() ? plan_.ids.first : states.back()->ids.last.Next())) {
    return;
  }
  states.push_back(state);
  if (evidence_.Covers(states)) --states_due_;
}

bool Round::Wants(size_t backend, const std::string& recorder) {
  const auto& wanted = evidence_.backends[backend].states;
  if (!wanted.contains(recorder) || evidence_.Covers(wanted.at(recorder))) return false;
  if (!lost_) lost_ = JudgedRun(evidence_).RejectionOf(plan_.ids.first);
  if (!lost_) return true;
  Recorded waived{plan_.ids};
  waived.result.set_name(recorder);
  OnState(backend, std::make_shared<Recorded>(std::move(waived)));
  return false;
}

void Round::Interrupt(const std::set<SessionId>& staying) {
  for (SlbEvidence& slb : evidence_.slbs) slb.left = !staying.contains(slb.member->session);
  for (BackendEvidence& backend : evidence_.backends) {
    backend.left = !staying.contains(backend.member->session);
  }
  evidence_.membership_changed = true;
}

void Round::SendInits(ControllerTime now, Outbox& out) {
  for (size_t i = 0; i < exchanges_.size(); ++i) {
    if (evidence_.slbs[i].ack || (exchanges_[i].confirmed && now < acks_due_)) continue;
    evidence_.participants->params.Send(*evidence_.slbs[i].member, plan_.ids, exchanges_[i].init,
                                        out);
    ++exchanges_[i].sent;
  }
  const Nanos delay = timekeeper_->ResendDelay(++tries_);
  next_send_ = now < acks_due_ ? std::min(now + delay, acks_due_)
                               : now + std::max(delay, kShortestLateResend);
}

void Round::Poll(ControllerTime now, Outbox& out) {
  if (now < next_send_) return;
  // A MARK reaches a backend without passing an SLB, so tau_min says nothing of what follows it.
  // It is safe only once every SLB has switched.
  if (!Switched()) {
    SendInits(now, out);
    return;
  }
  for (const BackendEvidence& backend : evidence_.backends) {
    if (!backend.fin) evidence_.participants->params.Send(*backend.member, plan_.ids, Mark{}, out);
  }
  next_send_ = Answered() ? ControllerTime::max()
                          : now + std::max(timekeeper_->ResendDelay(++tries_), kShortestLateResend);
}

std::shared_ptr<const JudgedRun> Round::Finish(ControllerTime now) && {
  evidence_.end = now;
  evidence_.expired = !evidence_.membership_changed;
  if (Answered()) evidence_.collecting = std::max(now - last_answer_, 0ns);
  return std::make_shared<JudgedRun>(std::move(evidence_), std::move(lost_));
}

}  // namespace beaver::controller
