#pragma once

#include "beaver/v1/membership.pb.h"

namespace beaver {

// What a recorder can do. The controller goes by this, and never by the recorder's kind.
// membership.proto says what each means.
struct RecorderAbilities {
  static RecorderAbilities From(const v1::RecorderAbilities& proto) {
    return {proto.needs_arming(), proto.holds_packets(), proto.runs_in_watch(),
            proto.always_has_file(), proto.can_restore()};
  }

  // For an agent that declares none, as the first release does not.
  static RecorderAbilities ImpliedBy(v1::RecorderKind kind) {
    const bool command = kind == v1::RECORDER_KIND_COMMAND;
    return {.needs_arming = kind != v1::RECORDER_KIND_KERNEL,
            .holds_packets = command,
            .runs_in_watch = !command,
            .always_has_file = command};
  }

  v1::RecorderAbilities ToProto() const {
    v1::RecorderAbilities proto;
    proto.set_needs_arming(needs_arming);
    proto.set_holds_packets(holds_packets);
    proto.set_runs_in_watch(runs_in_watch);
    proto.set_always_has_file(always_has_file);
    proto.set_can_restore(can_restore);
    return proto;
  }

  bool operator==(const RecorderAbilities&) const = default;

  bool needs_arming = false;
  bool holds_packets = false;
  bool runs_in_watch = false;
  bool always_has_file = false;
  bool can_restore = false;
};

}  // namespace beaver
