// The data that the BPF programs and the agent share.
#pragma once

#include <linux/types.h>

#include "proto/wire/bypass.h"
#include "ratelimit/meter.h"

#define BEAVER_MAX_IGNORE_RULES 32
#define BEAVER_MAX_CONTROLLERS 8
#define BEAVER_MAX_HOSTS 32768
#define BEAVER_MAX_COUNTED_VIPS 4096
#define BEAVER_MAX_DEVICES 8192
#define BEAVER_LOOPBACK_DEVICE 1
#define BEAVER_MOST_VLAN_TAGS 2
#define BEAVER_MAX_SERVICES 16385  // With one for calibration.

// IPv4 addresses are IPv4-mapped.
struct beaver_address {
  __be32 words[4];
};

// What an address is to this backend: the value in the `hosts` map.
enum beaver_host {
  BEAVER_HOST_OTHER = 0,
  BEAVER_HOST_VIP,
  BEAVER_HOST_SLB,   // A member of the current generation.
  BEAVER_HOST_PEER,  // Likewise, or this backend itself, for the replies in a hairpin.
};

struct beaver_endpoint {
  struct beaver_address address;
  __be16 port;
  __u16 protocol;
};

// The key of `service_ranges`: the ports that have their first bits in common with `port`.
#define BEAVER_PORT_BLOCK_BITS (128 + 16 + 16)
struct beaver_port_block {
  __u32 prefix_length;
  struct beaver_address vip;
  __u16 protocol;
  __be16 port;
};

struct beaver_service {
  __u32 number;  // For the kernel recorder.
  __u16 vip;     // Its place in `vip_traffic`.
  __be16 target_port;
};

// The key of `ignored`: a device, or one VLAN as XDP on that device sees it.
struct beaver_way_in {
  __u32 device;
  __u32 vlan;  // Zero for the device itself.
};

// What a frame has on the wire, outermost first: each tag's EtherType and id. The rest are zero.
struct beaver_tags {
  __be32 tags[BEAVER_MOST_VLAN_TAGS];
};

struct beaver_traffic {
  __u64 packets;
  __u64 bytes;
};

// These three are in maps that one agent hands on to the next. Rename the map with any change.
struct beaver_connection {
  struct beaver_endpoint target;
  struct beaver_address client;
  __u32 client_port;
};

struct beaver_datagram {
  struct beaver_address source;
  struct beaver_address destination;
  __u32 id;
  __u32 leaving;  // A packet to a VIP may leave and then arrive.
};

// What a reply must look like on the wire.
struct beaver_way_back {
  struct beaver_endpoint origin;
  __u32 client_port;
  __u32 second;  // Of the client's last packet.
};

// Only the lower of the two ports is set.
struct beaver_bypass_key {
  struct beaver_address source;
  __be16 port;
  __be16 remote_port;
  __u16 protocol;
  __u16 kind;
};

struct beaver_bypass_count {
  __u64 packets;
  __u64 time;
};

// A field that is zero matches anything.
struct beaver_ignore_rule {
  struct beaver_address from;
  struct beaver_address from_mask;
  __be16 port;
  __be16 remote_port;
  __u32 protocol;
};

#define BEAVER_PORT_BITMAP_BYTES 8192

// The values are those of FenceStage.
enum beaver_fence { BEAVER_FENCE_NONE, BEAVER_FENCE_CLOSED, BEAVER_FENCE_PEERS_ONLY };

struct beaver_settings {
  __u64 reserved;
  __u32 edition;  // Grows after each change to the maps, from 1.
  __u32 rows_per_signal;
  __u32 log_rows;  // How many of them may be used.
  __u32 vni;       // Zero while the backend is in no group.
  struct beaver_address address;
  __u32 mtu;
  __be16 geneve_port;
  __be16 control_port;
  __be16 metrics_port;
  __be16 limit_port;  // Zero until the agent has it.
  __be16 log_port;    // Zero with no log recorder.
  __u8 ipv6;          // The family of `address`.
  __u8 has_ranges;
  __u8 translates;
  __u8 count_traffic;
  __u8 count_by_client;
  __u8 verifies_checksums;
  __u8 has_vlans;
  __u8 fence;
  __u8 has_udp;
  struct beaver_endpoint controllers[BEAVER_MAX_CONTROLLERS];  // Spare ones repeat the first.
  // Those that the limiter has dialled, by whatever name.
  struct beaver_endpoint limit_servers[BEAVER_MAX_CONTROLLERS];
  struct beaver_endpoint partner;  // Its port is zero if there is none.
  __u32 limit_count;
  __u32 ignore_count;
  struct beaver_ignore_rule ignore[BEAVER_MAX_IGNORE_RULES];
};

#define BEAVER_MAX_EXEMPT_SUBNETS 32

struct beaver_subnet {
  struct beaver_address address;
  struct beaver_address mask;
};

// Which replies a limit covers.
struct beaver_limit_rule {
  struct beaver_subnet vip;
  __u16 first_port;
  __u16 last_port;
  __u8 protocol;  // Zero for any.
  __u8 meter;
  __u8 per_client;
  __u8 observes;
  __u32 exempt_count;
  struct beaver_subnet exempt[BEAVER_MAX_EXEMPT_SUBNETS];
};

// The value of the `limiting` map, which the agent maps into memory.
struct beaver_limiting {
  struct beaver_clients clients;
  struct beaver_meter meters[BEAVER_METERS];
  struct beaver_flow_cells flows[BEAVER_METERS];
  struct beaver_limit_rule rules[BEAVER_METERS];  // Those per client come first.
};

// The kernel sends a datagram's fragments in a row, from one CPU.
struct beaver_first_fragment {
  __u32 id;
  __be16 source_port;
  __be16 destination_port;
  __u64 dropped_by;  // A rule, plus one.
};

// The kernel recorder counts each packet under the id in force when it arrived.
struct beaver_count_key {
  __u64 sid;
  struct beaver_address client;
  __u64 service;
};

struct beaver_count {
  __u64 packets;
  __u64 bytes;
  __u64 connections;
};

// The value of the `sid` map, which programs that use libbeaver map into memory.
struct beaver_page {
  __u64 sid;
  __u64 wanted_first;
  __u64 wanted_last;
  __u64 wanted_mask;
};

#define BEAVER_HOLD_OPEN (1ULL << 63)
#define BEAVER_HOLD_LEAST_BYTES 2048  // About what the kernel spends on even a small packet.

// The packet queue of the command recorders.
struct beaver_hold {
  __u64 sid;
  __u64 time_limit;
  __u64 tickets;  // One for each packet sent to the queue, until BEAVER_HOLD_OPEN is set.
  __u64 bytes;
  __u64 first_time;
  __u64 expired;
  __u64 audited;  // While set, `beaver_audit` is kept.
};

// From the hold's id on, by source port: the stamped packets that XDP has passed, and all that have
// reached the hold. What lies between the two, such as a flowtable, can take packets another way.
#define BEAVER_AUDIT_SLOTS 16384

struct beaver_audit {
  __u32 passed;
  __u32 reached;
};

// The packet queue of a log recorder, which stays in place from one cut to the next. Its audit is
// as above, but counts every id.
#define BEAVER_LOG_AUDIT_SLOTS 256
struct beaver_log_hold {
  __u64 sid;
  __u64 time_limit;
  __u64 first_time;
  __u64 expired;
  __u64 audited;
  struct beaver_audit audits[BEAVER_LOG_AUDIT_SLOTS];
};

enum beaver_event {
  BEAVER_EVENT_UNWRAPPED,
  BEAVER_EVENT_EXEMPT,
  BEAVER_EVENT_DROP_BAD_INNER,
  BEAVER_EVENT_DROP_FOREIGN_INNER,
  BEAVER_EVENT_DROP_NO_HEADROOM,
  BEAVER_EVENT_WRAPPED,
  BEAVER_EVENT_UNWRAPPABLE,
  BEAVER_EVENT_COUNT_LOST,
  BEAVER_EVENT_RETURNED,
  BEAVER_EVENT_DROP_UNWRAPPABLE,
  BEAVER_EVENT_DROP_BAD_CHECKSUM,
  BEAVER_EVENT_DROP_FENCED,
  BEAVER_EVENT_PROBE_ANSWERED,
  BEAVER_EVENT_PROBE_FROM_NON_MEMBER,
  BEAVER_EVENT_DROP_OVER_LIMIT,
  BEAVER_EVENTS,
};

// These two are entries of small caches, valid while `edition` is that of the settings.
#define BEAVER_PATHS 256

// A trusted sender, and the destination of what it has wrapped.
struct beaver_path {
  __be32 sender;
  __be32 destination;
  __be16 port;
  __u8 protocol;
  __u8 has_service;
  __u32 edition;
  struct beaver_service service;
} __attribute__((aligned(32)));

struct beaver_receiver {
  __be32 address;
  __u32 edition;
  __u32 host;
};

// Each CPU counts in a log of its own, which takes no helper call and no atomic instruction. Its
// rows are in order of id. While it is full, new rows go to the `counts` map.
#define BEAVER_LOG_ROWS 4096

struct beaver_log_row {
  struct beaver_count_key key;
  struct beaver_count count;
};

struct beaver_log {
  __u64 added;
  __u64
      taken;  // The agent writes it. It takes only rows whose id has passed, which change no more.
  __u16 latest[BEAVER_LOG_ROWS];  // By a hash of client and service: the row that they had last.
  struct beaver_log_row rows[BEAVER_LOG_ROWS];
};

// One per CPU, in an array that the agent maps into memory.
struct beaver_cpu {
  // Odd while this CPU may be using an id or a membership that it read earlier. The agent waits
  // for it to change, which is a grace period of nanoseconds.
  __u64 sequence;
  __u64 lost_below;  // One more than the highest id under which a count was lost.
  __u64 bypass_time;
  __u64 bypass_kind;
  struct beaver_address bypass_source;
  __u64 bypasses[BEAVER_BYPASS_KINDS];
  __u64 events[BEAVER_EVENTS];
  __u64 rows_since_signal;
  __u64 map_rows;  // How many it has ever added to the `counts` map.
  struct beaver_log log;
  struct beaver_path paths[BEAVER_PATHS];
  struct beaver_receiver receivers[BEAVER_PATHS];
  struct beaver_first_fragment first_fragment;
  __u8 limit_verdicts[BEAVER_METERS];  // By rule, for the packet at hand.
  struct beaver_purses purses;
} __attribute__((aligned(64)));
