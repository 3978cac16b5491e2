#include "controller/verdict.h"

#include <algorithm>

namespace beaver::controller {
namespace {

using Finding = std::optional<Rejection>;

template <typename... Args>
Rejection Reject(v1::Reason reason, const Member& host, fmt::format_string<Args...> format,
                 Args&&... args) {
  return {reason, host.name, host.name + " " + fmt::format(format, std::forward<Args>(args)...)};
}

// The most that a duration can be, when a clock that is off by `ppm` measured it. Rounds up.
Nanos AtMost(Nanos measured, uint32_t ppm) {
  const int64_t divisor = 1'000'000 - ppm;
  return Nanos(
      static_cast<int64_t>((__int128_t{measured.count()} * 1'000'000 + divisor - 1) / divisor));
}

// The least, likewise. Rounds down.
Nanos AtLeast(Nanos measured, uint32_t ppm) {
  return Nanos(static_cast<int64_t>(__int128_t{measured.count()} * 1'000'000 / (1'000'000 + ppm)));
}

std::string Waited(const Evidence& evidence) {
  return FormatDuration(evidence.end - evidence.start);
}

bool Arming(const Evidence& evidence) {
  return std::ranges::any_of(evidence.backends, &BackendEvidence::arming);
}

Finding CheckAcks(const Evidence& evidence) {
  for (const SlbEvidence& slb : evidence.slbs) {
    if (slb.ack && !slb.ack->body.passing) {
      return Reject(v1::REASON_SLB_MISSING, slb.member, "no longer knew when it had switched");
    }
    if (slb.ack) continue;
    if (slb.left) return Reject(v1::REASON_SLB_MISSING, slb.member, "left before it sent ACK");
    if (evidence.expired && !Arming(evidence)) {
      return Reject(v1::REASON_SLB_MISSING, slb.member, "sent no ACK in {}", Waited(evidence));
    }
  }
  return std::nullopt;
}

const SlbEvidence& LastToAnswer(const Evidence& evidence) {
  return *std::ranges::max_element(evidence.slbs, {},
                                   [](const SlbEvidence& slb) { return slb.ack->arrival; });
}

Finding CheckWindow(const Evidence& evidence) {
  const std::optional<Nanos> window = Window(evidence);
  if (!window || evidence.slbs.size() == 1 || *window < evidence.tau_min) return std::nullopt;
  return Reject(v1::REASON_WINDOW_EXCEEDED, LastToAnswer(evidence).member,
                "answered last: the SLBs switched within {}, which is not below tau_min ({})",
                FormatDuration(*window), FormatDuration(evidence.tau_min));
}

// On the SLB's own clock, the switch and the answer must fit within the round trip.
Finding CheckClocks(const Evidence& evidence) {
  for (const SlbEvidence& slb : evidence.slbs) {
    if (!slb.ack || !slb.ack->body.passing) continue;
    const Ack& ack = slb.ack->body;
    const Nanos round_trip = slb.ack->arrival - evidence.start;
    const Nanos held = ack.answered - ack.passing->earliest;
    if (round_trip < 0ns || ack.passing->latest < ack.passing->earliest ||
        ack.answered < ack.passing->latest) {
      return Reject(v1::REASON_CLOCK_SUSPECT, slb.member, "gave times that run backwards");
    }
    if (AtLeast(held, evidence.drift_ppm) > AtMost(round_trip, evidence.drift_ppm)) {
      return Reject(v1::REASON_CLOCK_SUSPECT, slb.member,
                    "says that it switched {} before its ACK, but the round trip took only {}",
                    FormatDuration(held), FormatDuration(round_trip));
    }
  }
  return std::nullopt;
}

bool OwesCommandState(const BackendEvidence& backend) {
  return std::ranges::any_of(backend.member.recorders, [&](const auto& recorder) {
    return recorder.second == v1::RECORDER_KIND_COMMAND && !backend.states.contains(recorder.first);
  });
}

Finding CheckFins(const Evidence& evidence) {
  const bool arming = Arming(evidence);
  for (const BackendEvidence& backend : evidence.backends) {
    if (backend.Complete()) continue;
    if (backend.left && !backend.arming && OwesCommandState(backend)) {
      return Reject(v1::REASON_RECORD_FAILED, backend.member,
                    "left while its command recorder was armed");
    }
    if (backend.left) {
      return Reject(v1::REASON_BACKEND_MISSING, backend.member, "left before it sent its state");
    }
    if (backend.arming && evidence.expired) {
      return Reject(v1::REASON_BACKEND_MISSING, backend.member, "did not arm its recorders in {}",
                    Waited(evidence));
    }
    if (!backend.fin && evidence.expired && !arming) {
      return Reject(v1::REASON_BACKEND_MISSING, backend.member, "sent no FIN in {}",
                    Waited(evidence));
    }
  }
  return std::nullopt;
}

Finding CheckStates(const Evidence& evidence) {
  for (const BackendEvidence& backend : evidence.backends) {
    for (const auto& [recorder, kind] : backend.member.recorders) {
      const auto state = backend.states.find(recorder);
      if (state != backend.states.end() && !state->second.result.error().empty()) {
        return Reject(v1::REASON_RECORD_FAILED, backend.member, "could not record {}: {}",
                      Quoted(recorder), state->second.result.error());
      }
      if (state == backend.states.end() && evidence.expired) {
        return Reject(v1::REASON_RECORD_FAILED, backend.member, "sent no state of {} in {}",
                      Quoted(recorder), Waited(evidence));
      }
    }
  }
  return std::nullopt;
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

// A bypass is harmless only if it surely came before the first INIT left: no cut can have led to
// it.
Finding CheckBypasses(const Evidence& evidence) {
  for (const BackendEvidence& backend : evidence.backends) {
    if (!backend.fin || !backend.fin->body.last_bypass) continue;
    const Bypass& bypass = *backend.fin->body.last_bypass;
    const Nanos span = AtMost(backend.fin->arrival - evidence.start, evidence.drift_ppm);
    if (AtLeast(bypass.age, evidence.drift_ppm) > span) continue;
    return Reject(v1::REASON_BYPASS, backend.member,
                  "saw {}{} {} before its FIN, which came {} into the round",
                  BypassDescription(bypass.kind),
                  bypass.source == IpAddress() ? "" : " from " + bypass.source.ToString(),
                  FormatDuration(bypass.age), FormatDuration(span));
  }
  return std::nullopt;
}

}  // namespace

std::optional<Rejection> Judge(const Evidence& evidence) {
  for (const auto rule : {CheckAcks, CheckWindow, CheckClocks, CheckFins, CheckStates,
                          CheckMembership, CheckBypasses}) {
    if (Finding finding = rule(evidence)) return finding;
  }
  return std::nullopt;
}

std::optional<Nanos> Window(const Evidence& evidence) {
  const auto acked = [](const SlbEvidence& slb) { return slb.ack.has_value(); };
  if (evidence.slbs.empty() || !std::ranges::all_of(evidence.slbs, acked)) return std::nullopt;
  return AtMost(LastToAnswer(evidence).ack->arrival - evidence.start, evidence.drift_ppm);
}

}  // namespace beaver::controller
