#pragma once

#include <optional>
#include <set>
#include <string>

#include "beaver/v1/snapshot.pb.h"
#include "common/clock.h"

namespace beaver::sim {

// The recorders that a backend can have. Each is named after its kind.
inline constexpr const char* kKernel = "kernel";
inline constexpr const char* kApp = "app";
inline constexpr const char* kCommand = "command";
using RecorderNames = std::set<std::string>;

// Mistakes made around the shipped code to show that the oracle notices.
enum class Mistake : uint8_t {
  kNone,
  kEarlyMark,
  kSidBeforeBurst,
  kNoCarriedSid,
  kTimingFromRetry,
  kStaleInitObeyed,
  kNoHold,
  kRemovedBackendOmitted,
  kMissingRecorderSkipped,
  kAnswerTakenForAnyOrder,
};

// One trouble that lasts for the whole run.
enum class Trouble : uint8_t {
  kNone,
  kDeafSlb,      // Its stream works, but no datagram reaches it.
  kFastClock,    // An SLB's clock is far beyond the drift limit.
  kMuteBackend,  // Its stream works, but it records nothing.
  kCrashAfterAck,
  kMissingRecorder,  // A backend has only the kernel recorder, whatever it should have.
};

struct Scenario {
  // Sizes, speeds and losses drawn from the seed, with every kind of mishap.
  static Scenario Random(uint64_t seed);

  // Those that a backend should have.
  RecorderNames RecordersOf(int backend) const {
    return tiers && backend == 1 ? RecorderNames{kKernel} : recorders;
  }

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
  RecorderNames recorders = {kKernel};
  bool stated = true;  // In the services file. Otherwise each request names them.
  bool tiers = false;  // One backend needs only the kernel recorder, and that is stated.
  std::optional<RecorderNames> watched;  // What the watch asks for.
  Nanos snapshot_interval{};             // Between single snapshots, which interrupt the watch.
  Nanos removal_delay{};
  bool ships = false;  // The group has a standby, so rounds run for it too.

  Nanos control_jitter = 10us;
  double loss = 0;    // Of datagrams; as many again are doubled, and as many held back.
  double bypass = 0;  // Of client requests.
  double failed_saves = 0;
  double lost_recorders = 0;  // The chance that an agent starts again with the kernel's alone.
  double stalled_orders = 0;  // The chance that the stream stalls just as an order has arrived.
  Nanos stall_interval{};     // Between stalls of a backend's stream.
  Nanos mishap_interval{};    // Between pauses, crashes, partitions and changes of configuration.
  Trouble trouble = Trouble::kNone;

  Mistake mistake = Mistake::kNone;
  v1::Reason rule_off = v1::REASON_UNSPECIFIED;
};

}  // namespace beaver::sim
