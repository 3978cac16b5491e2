#include "controller/rounds/acceptance_rules.h"

#include <algorithm>

#include "common/model/bystander.h"

namespace beaver::controller {
namespace {

using Finding = std::optional<Rejection>;

template <typename... Args>
Rejection Reject(v1::Reason reason, const Member* host, fmt::format_string<Args...> format,
                 Args&&... args) {
  return {reason, host->name, host->name + " " + fmt::format(format, std::forward<Args>(args)...)};
}

uint32_t DriftOf(const Evidence& evidence) { return evidence.participants->params.drift_ppm; }

std::string Waited(const Evidence& evidence) {
  return FormatDuration(evidence.end - evidence.start);
}

Finding CheckAcks(const Evidence& evidence) {
  for (const SlbEvidence& slb : evidence.slbs) {
    if (slb.ack && !slb.ack->body.passing) {
      return Reject(v1::REASON_SLB_MISSING, slb.member, "no longer knew when it had switched");
    }
    if (slb.ack) continue;
    if (slb.left) return Reject(v1::REASON_SLB_MISSING, slb.member, "left before it sent ACK");
    if (evidence.expired) {
      return Reject(v1::REASON_SLB_MISSING, slb.member, "sent no ACK in {}", Waited(evidence));
    }
  }
  return std::nullopt;
}

Finding CheckClock(const Evidence& evidence, const SlbEvidence& slb) {
  const Ack& ack = slb.ack->body;
  const uint64_t last = evidence.ids.size() - 1;
  if (ack.times.answered < ack.times.received || ack.times.answered < ack.passing->Latest(last)) {
    return Reject(v1::REASON_CLOCK_SUSPECT, slb.member, "gave times that run backwards");
  }
  if (slb.clock) {
    const SlbTime middle = ack.passing->schedule.At(last / 2);
    const Nanos gap = slb.clock->Earliest(middle) - slb.clock->Latest(middle);
    if (gap <= 0ns) return std::nullopt;
    return Reject(v1::REASON_CLOCK_SUSPECT, slb.member,
                  "and the controller have clocks that moved {} further apart than clock_drift_ppm "
                  "({}) allows",
                  FormatDuration(gap), DriftOf(evidence));
  }
  // On the SLB's own clock, the switch and the answer must fit within the round trip.
  const Nanos round_trip = slb.ack->arrival.time - slb.departure.time;
  const Nanos held = ack.times.answered - ack.passing->Earliest(0);
  if (AtLeast(held, DriftOf(evidence)) <= AtMost(round_trip, DriftOf(evidence))) {
    return std::nullopt;
  }
  return Reject(v1::REASON_CLOCK_SUSPECT, slb.member,
                "says that it switched {} before its ACK, but the round trip took only {}",
                FormatDuration(held), FormatDuration(round_trip));
}

Finding CheckClocks(const Evidence& evidence) {
  for (const SlbEvidence& slb : evidence.slbs) {
    if (!slb.ack || !slb.ack->body.passing) continue;
    if (Finding finding = CheckClock(evidence, slb)) return finding;
  }
  return std::nullopt;
}

Finding CheckFins(const Evidence& evidence) {
  for (const BackendEvidence& backend : evidence.backends) {
    bool complete = backend.fin.has_value();
    for (const auto& [recorder, states] : backend.states) {
      if (evidence.Covers(states)) continue;
      complete = false;
      if (backend.left && backend.member->recorders.at(recorder).holds_packets) {
        return Reject(v1::REASON_RECORD_FAILED, backend.member,
                      "left while its command recorder was armed");
      }
    }
    if (backend.left && !complete) {
      return Reject(v1::REASON_BACKEND_MISSING, backend.member, "left before it sent its state");
    }
    if (!backend.fin && evidence.expired) {
      return Reject(v1::REASON_BACKEND_MISSING, backend.member, "sent no FIN in {}",
                    Waited(evidence));
    }
  }
  return std::nullopt;
}

Finding CheckStates(const Evidence& evidence) {
  Finding bystander;
  for (const BackendEvidence& backend : evidence.backends) {
    for (const auto& [recorder, states] : backend.states) {
      for (const auto& state : states) {
        if (state->result.error().empty()) continue;
        Finding failure =
            Reject(v1::REASON_RECORD_FAILED, backend.member, "could not record {}: {}",
                   Quoted(recorder), state->result.error());
        if (!state->result.error().starts_with(kBystanderError)) return failure;
        bystander = std::move(failure);
      }
      if (backend.fin && evidence.expired && !evidence.Covers(states)) {
        return Reject(v1::REASON_RECORD_FAILED, backend.member, "sent no state of {} in {}",
                      Quoted(recorder), Waited(evidence));
      }
    }
  }
  return bystander;
}

Finding CheckMembership(const Evidence& evidence) {
  if (!evidence.membership_changed) return std::nullopt;
  for (const SlbEvidence& slb : evidence.slbs) {
    if (slb.left) return Reject(v1::REASON_MEMBERSHIP_CHANGED, slb.member, "left during the round");
  }
  for (const BackendEvidence& backend : evidence.backends) {
    if (backend.left) {
      return Reject(v1::REASON_MEMBERSHIP_CHANGED, backend.member, "left during the round");
    }
  }
  return Rejection{v1::REASON_MEMBERSHIP_CHANGED, "",
                   "a member joined, or the configuration changed, during the round"};
}

// A bypass is harmless only if it surely came before the first switch: no cut can have led to it.
Finding CheckBypasses(const Evidence& evidence) {
  ControllerTime first_switch = ControllerTime::max();
  for (const SlbEvidence& slb : evidence.slbs) {
    const auto interval = SwitchInterval(evidence, slb, evidence.ids.first);
    first_switch = std::min(first_switch, interval ? interval->earliest : evidence.start);
  }
  for (const BackendEvidence& backend : evidence.backends) {
    if (!backend.fin || !backend.fin->body.last_bypass) continue;
    const Bypass& bypass = *backend.fin->body.last_bypass;
    const Nanos span = AtMost(backend.fin->arrival.time - first_switch, DriftOf(evidence));
    if (AtLeast(bypass.age, DriftOf(evidence)) > span) continue;
    return Reject(v1::REASON_BYPASS, backend.member,
                  "saw {}{} {} before its FIN, which came {} after the first switch",
                  BypassDescription(bypass.kind),
                  bypass.source == IpAddress() ? "" : " from " + bypass.source.ToString(),
                  FormatDuration(bypass.age), FormatDuration(span));
  }
  return std::nullopt;
}

}  // namespace

std::optional<Interval> SwitchInterval(const Evidence& evidence, const SlbEvidence& slb,
                                       SnapshotId id) {
  if (!slb.ack || !slb.ack->body.passing) return std::nullopt;
  if (!slb.clock) return Interval{slb.departure.time, slb.ack->arrival.time};
  const Ack::Passing& passing = *slb.ack->body.passing;
  const uint64_t position = id.value() - evidence.ids.first.value();
  return Interval{slb.clock->Earliest(passing.Earliest(position)),
                  slb.clock->Latest(passing.Latest(position))};
}

std::optional<Nanos> Window(const Evidence& evidence, SnapshotId id) {
  if (evidence.slbs.empty()) return std::nullopt;
  Interval all{ControllerTime::max(), ControllerTime::min()};
  for (const SlbEvidence& slb : evidence.slbs) {
    const auto own = SwitchInterval(evidence, slb, id);
    if (!own) return std::nullopt;
    all = {std::min(all.earliest, own->earliest), std::max(all.latest, own->latest)};
  }
  return AtMost(std::max(all.latest - all.earliest, 0ns), DriftOf(evidence));
}

bool WindowExceeded(const Evidence& evidence, Nanos window) {
  return evidence.slbs.size() > 1 && window >= evidence.participants->params.tau_min;
}

Rejection ExplainWindow(const Evidence& evidence, SnapshotId id) {
  const auto last = std::ranges::max_element(evidence.slbs, {}, [&](const SlbEvidence& slb) {
    return SwitchInterval(evidence, slb, id)->latest;
  });
  return Reject(v1::REASON_WINDOW_EXCEEDED, last->member,
                "may have been last: the SLBs switched within {}, which is not below tau_min ({})",
                FormatDuration(*Window(evidence, id)),
                FormatDuration(evidence.participants->params.tau_min));
}

std::vector<Rejection> JudgeRun(const Evidence& evidence) {
  std::vector<Rejection> failures;
  for (const auto rule :
       {CheckAcks, CheckClocks, CheckFins, CheckStates, CheckMembership, CheckBypasses}) {
    if (Finding finding = rule(evidence)) failures.push_back(*std::move(finding));
  }
  return failures;
}

}  // namespace beaver::controller
