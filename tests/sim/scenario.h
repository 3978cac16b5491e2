#pragma once

#include <string>

#include "beaver/v1/snapshot.pb.h"
#include "common/clock.h"

namespace beaver::sim {

// Mistakes in the order of things, made around the shipped code to show that the oracle notices.
enum class Mistake : uint8_t {
  kNone,
  kEarlyMark,
  kSidBeforeBurst,
  kNoCarriedSid,
  kTimingFromRetry,
  kStaleInitObeyed,
};

// One trouble that lasts for the whole run.
enum class Trouble : uint8_t {
  kNone,
  kDeafSlb,      // Its stream works, but no datagram reaches it.
  kFastClock,    // An SLB's clock is far beyond the drift limit.
  kMuteBackend,  // Its stream works, but it records nothing.
  kCrashAfterAck,
};

struct Scenario {
  // Sizes, speeds and losses drawn from the seed, with every kind of mishap.
  static Scenario Random(uint64_t seed);

  uint64_t seed = 1;
  Nanos duration = 1s;
  int slbs = 3;
  int workers = 2;
  int backends = 4;
  int clients = 3;
  Nanos tau_min = 60us;
  v1::SwitchMode mode = v1::SWITCH_MODE_SCHEDULED;
  double rate = 5000;
  bool allow_partial = false;

  Nanos control_jitter = 10us;
  double loss = 0;    // Of datagrams; as many again are doubled, and as many held back.
  double bypass = 0;  // Of client requests.
  double failed_saves = 0;
  Nanos mishap_interval{};  // Between pauses, crashes, partitions and changes of configuration.
  Trouble trouble = Trouble::kNone;

  Mistake mistake = Mistake::kNone;
  v1::Reason rule_off = v1::REASON_UNSPECIFIED;
};

}  // namespace beaver::sim
