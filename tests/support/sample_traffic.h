// An assignment with every kind of service, and frames for it. The SLB's tests and the fuzzers
// share them.
#pragma once

#include "tests/support/packets.h"

namespace beaver::test {

inline constexpr const char* kClient6 = "2001:db8:19::2";
inline constexpr const char* kVip6 = "2001:db8:100::10";
inline constexpr const char* kSelf6 = "2001:db8::10";  // The SLB, which is also 198.18.0.10.

// A v1::Assignment, as text.
inline constexpr const char* kSampleAssignment = R"pb(
  geneve_port: 6081
  groups {
    id: 1
    name: "web"
    services { vip: "203.0.113.10" protocol: PROTOCOL_TCP port: 80 }
    services { vip: "203.0.113.10" protocol: PROTOCOL_UDP port: 53 }
    services {
      vip: "203.0.113.10"
      protocol: PROTOCOL_TCP
      port: 8000
      last_port: 8099
      hash_source: true
    }
    services { vip: "2001:db8:100::10" protocol: PROTOCOL_TCP port: 80 }
    services { vip: "2001:db8:100::10" protocol: PROTOCOL_UDP port: 53 }
    services {
      vip: "2001:db8:100::10"
      protocol: PROTOCOL_UDP
      port: 1
      last_port: 65535
      hash_source: true
    }
    outbound { vips: "203.0.113.10" }
    backends {
      backend { name: "web0" address: "198.18.1.10" weight: 1 }
      presence: PRESENCE_MEMBER
    }
    backends {
      backend {
        name: "web1"
        address: "198.18.1.11"
        weight: 1
        outbound_ports { first: 21000 last: 21999 }
      }
      presence: PRESENCE_ABSENT
    }
    backends {
      backend { name: "web2" address: "198.18.1.12" weight: 1 }
      presence: PRESENCE_ABSENT
    }
  }
  groups {
    id: 2
    services { vip: "203.0.113.20" protocol: PROTOCOL_TCP port: 80 }
  }
  groups {
    id: 3
    services { vip: "203.0.113.30" protocol: PROTOCOL_TCP port: 80 }
    backends {
      backend { name: "far" address: "198.18.9.9" weight: 1 }
      presence: PRESENCE_MEMBER
    }
  }
  groups {
    id: 6
    services { vip: "203.0.113.60" protocol: PROTOCOL_TCP port: 80 }
    services { vip: "2001:db8:100::60" protocol: PROTOCOL_TCP port: 80 }
    backends {
      backend { name: "six" address: "2001:db8:1::10" weight: 1 }
      presence: PRESENCE_MEMBER
    }
  }
  groups {
    id: 0xabcdef
    services { vip: "203.0.113.40" protocol: PROTOCOL_TCP port: 80 }
    backends {
      backend { name: "db" address: "198.18.4.10" weight: 1 }
      presence: PRESENCE_MEMBER
    }
  }
)pb";

// One for each way through the SLB.
std::vector<Bytes> SampleFrames();

}  // namespace beaver::test
