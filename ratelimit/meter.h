// Decides whether a packet is within a limit. The SLB's workers and the backend's tc program both
// run this, so it is C that BPF's verifier accepts. It takes no lock.
//
// The control thread publishes an allowance that grows with time. Workers draw on it with an atomic
// addition, a small batch at a time, so each gets what its own traffic needs.
#pragma once

#include <linux/types.h>
#include <stdbool.h>

#define BEAVER_METERS 16
#define BEAVER_FLOW_CELLS 4096
#define BEAVER_CLIENTS 65536
#define BEAVER_CLIENT_WAYS 4
#define BEAVER_EDITIONS 4
#define BEAVER_STAGES 3
#define BEAVER_WHOLE_FACTOR 256
#define BEAVER_MILLION 1000000ULL

#define BEAVER_METER_FUNCTION static inline __attribute__((always_inline))
#ifdef __bpf__
#define BEAVER_LOAD(place) (*(volatile __typeof__(place)*)&(place))
#define BEAVER_STORE(place, value) (*(volatile __typeof__(place)*)&(place) = (value))
#define BEAVER_KEEP_BOUND(index) asm volatile("" : "+r"(index))
#else
#define BEAVER_LOAD(place) __atomic_load_n(&(place), __ATOMIC_ACQUIRE)
#define BEAVER_STORE(place, value) __atomic_store_n(&(place), value, __ATOMIC_RELEASE)
#define BEAVER_KEEP_BOUND(index) (void)(index)
#endif

// Times are in microseconds. Amounts are in units, of which a packet or byte has 2^shift.
struct beaver_stage {
  __u64 start;
  __u64 base;   // All that has been allowed before it, modulo 2^64.
  __u64 rate;   // In a second.
  __u64 depth;  // The most that can be saved up.
  __u64 burst;  // The same, but for what is kept for TCP that waits after a drop.
  __u64 cost;   // The time that a packet or byte takes at this rate, in 2^-16 ns.
};

// If no later one is published, as when the agent has died, loans still end on time. The stages
// are: with what is borrowed; with only what is not lent; with the limiter's own slice.
struct beaver_allowance {
  struct beaver_stage stages[BEAVER_STAGES];
};

struct beaver_meter {
  __u64 spent __attribute__((aligned(64)));
  __u64 edition __attribute__((aligned(64)));
  __u64 term;  // Grows with each change of the limit. What was drawn before that is void.
  __u64 shift;
  __u64 overdraft;        // For a starved TCP flow, and a datagram whose first fragment has passed.
  __u64 typical_flow;     // For bandwidth: the recent bytes of a typical fast flow.
  __u64 client_burst_ns;  // For a limit per client, whose stages give each client's rate.
  struct beaver_allowance editions[BEAVER_EDITIONS];
};

// One worker's dealings with one meter, in packets or bytes.
struct beaver_purse {
  __u64 passed;
  __u64 drawn;
  __u64 term;
  __u64 dropped;
  __u64 dropped_packets;
  __u64 dropped_tcp;
  __u64 flow_bound;  // While bandwidth is scarce, the most recent bytes that a flow may have.
};

struct beaver_purses {
  struct beaver_purse of[BEAVER_METERS];
} __attribute__((aligned(64)));

// The flows whose hashes meet here. Two CPUs that write it at once may lose a count.
struct beaver_flow_cell {
  __u32 bytes;
  __u32 forgotten;  // The control thread moves it on, so that the difference is the recent bytes.
};

struct beaver_flow_cells {
  struct beaver_flow_cell of[BEAVER_FLOW_CELLS];
};

struct beaver_client {
  __u64 address;
  __u64 paid_until_ns;
  __u32 meter;    // Its number, plus one.
  __u32 offered;  // Two CPUs that write it at once may lose a count.
  // Its traffic at all limiters over its traffic at this one. Each packet here counts that much.
  __u64 factor;
};

struct beaver_clients {
  struct beaver_client of[BEAVER_CLIENTS] __attribute__((aligned(128)));
  __u64 secret;
};

// NOLINTBEGIN(google-readability-casting): C has no other kind.

// An IPv6 client goes by its first 64 bits. No source starts as these do.
BEAVER_METER_FUNCTION __u64 beaver_ipv4_client(__u32 address) {
  return 0xffffffff00000000ULL | address;
}

BEAVER_METER_FUNCTION const struct beaver_stage* beaver_stage_at(
    const struct beaver_allowance* allowance, __u64 now) {
  if (now < BEAVER_LOAD(allowance->stages[1].start)) return &allowance->stages[0];
  if (now < BEAVER_LOAD(allowance->stages[2].start)) return &allowance->stages[1];
  return &allowance->stages[2];
}

// In three terms, so that none overflows before the sum itself wraps.
BEAVER_METER_FUNCTION __u64 beaver_allowed(const struct beaver_stage* stage, __u64 now) {
  __u64 start = BEAVER_LOAD(stage->start);
  __u64 rate = BEAVER_LOAD(stage->rate);
  __u64 time = now > start ? now - start : 0;
  __u64 rest = rate % BEAVER_MILLION;
  return BEAVER_LOAD(stage->base) + time * (rate / BEAVER_MILLION) + time / BEAVER_MILLION * rest +
         time % BEAVER_MILLION * rest / BEAVER_MILLION;
}

// Gives up what has been saved beyond `depth`, and returns the rest. It is below zero after a
// packet that was larger than what there was.
BEAVER_METER_FUNCTION __s64 beaver_balance(struct beaver_meter* meter, __u64 allowed, __u64 depth) {
  __u64 spent = BEAVER_LOAD(meter->spent);
  __s64 balance = allowed - spent;
  if (balance <= (__s64)depth) return balance;
  __sync_val_compare_and_swap(&meter->spent, spent, allowed - depth);
  return depth;
}

// Makes the purse cover `amount` more, unless the meter is in debt.
BEAVER_METER_FUNCTION bool beaver_draw(struct beaver_meter* meter, struct beaver_purse* purse,
                                       __u64 amount, bool may_overdraw, __u64 now) {
  __u64 term = BEAVER_LOAD(meter->term);
  if (purse->term != term) purse->drawn = purse->passed;
  purse->term = term;
  __u64 edition = BEAVER_LOAD(meter->edition);
  const struct beaver_stage* stage =
      beaver_stage_at(&meter->editions[edition % BEAVER_EDITIONS], now);
  __u64 allowed = beaver_allowed(stage, now);
  __u64 depth = BEAVER_LOAD(stage->depth);
  __u64 burst = BEAVER_LOAD(stage->burst);
  __s64 batch = BEAVER_LOAD(stage->rate) / 8192;
  // What was read may be torn. The packet is paid for with the next.
  if (BEAVER_LOAD(meter->edition) - edition >= BEAVER_EDITIONS - 1) return true;

  __s64 balance = beaver_balance(meter, allowed, depth);
  __u64 typical = BEAVER_LOAD(meter->typical_flow);
  __u64 sixteenths = balance > 0 ? (__u64)balance / (burst / 16 + 1) : 0;
  purse->flow_bound = sixteenths < 12 ? typical * (2 + sixteenths) / 8 : 0;
  __s64 lacking = purse->passed + amount - purse->drawn;
  if (lacking <= 0) return true;
  if (balance + (may_overdraw ? (__s64)BEAVER_LOAD(meter->overdraft) : 0) < 0) return false;
  __u64 shift = BEAVER_LOAD(meter->shift);
  if (batch > balance) batch = balance > 0 ? balance : 0;
  __u64 taken = (__u64)batch >> shift;
  if (taken < (__u64)lacking) taken = lacking;
  __sync_fetch_and_add(&meter->spent, taken << shift);
  purse->drawn += taken;
  return true;
}

// Whether the packet needs no more than beaver_count_passed.
BEAVER_METER_FUNCTION bool beaver_is_covered(const struct beaver_meter* meter,
                                             const struct beaver_purse* purse, __u64 amount) {
  return (__s64)(purse->drawn - purse->passed - amount) >= 0 && !purse->flow_bound &&
         purse->term == BEAVER_LOAD(meter->term);
}

// With a negative amount, for a packet that a later limit has dropped after all.
BEAVER_METER_FUNCTION void beaver_count_passed(struct beaver_purse* purse, __s64 amount) {
  BEAVER_STORE(purse->passed, purse->passed + amount);
}

BEAVER_METER_FUNCTION void beaver_count_dropped(struct beaver_purse* purse, __u64 amount,
                                                bool tcp) {
  BEAVER_STORE(purse->dropped_tcp, purse->dropped_tcp + tcp);
  BEAVER_STORE(purse->dropped, purse->dropped + amount);
  BEAVER_STORE(purse->dropped_packets, purse->dropped_packets + 1);
}

BEAVER_METER_FUNCTION void beaver_count_flow(struct beaver_flow_cell* cell, __u32 bytes) {
  BEAVER_STORE(cell->bytes, cell->bytes + bytes);
}

// The emptier the meter, the more of the flows that have had most lose their packets. A plain token
// bucket has no queue, and would lock out the flows that have just timed out.
BEAVER_METER_FUNCTION bool beaver_admit_bytes(struct beaver_meter* meter,
                                              struct beaver_purse* purse,
                                              const struct beaver_flow_cell* cell, __u64 bytes,
                                              bool tcp, bool may_overdraw, __u64 now) {
  __u32 recent = cell->bytes - BEAVER_LOAD(cell->forgotten);
  bool starved = tcp && recent < BEAVER_LOAD(meter->typical_flow) / 2;
  if (!beaver_draw(meter, purse, bytes, may_overdraw || starved, now)) return false;
  return !purse->flow_bound || recent <= purse->flow_bound || may_overdraw || starved;
}

BEAVER_METER_FUNCTION __u64 beaver_first_way(const struct beaver_clients* clients, __u32 number,
                                             __u64 address) {
  __u64 hash = (address ^ clients->secret) * 0x9e3779b97f4a7c15ULL + number;
  hash = (hash ^ hash >> 32) * (clients->secret << 1 | 0x4000000000000001ULL) >> 48;
  BEAVER_KEEP_BOUND(hash);
  return hash & (BEAVER_CLIENTS - BEAVER_CLIENT_WAYS);
}

// A new client takes the place of the one that owes least, and starts with nothing to pay. So a
// flood of sources neither throttles others nor frees one that is over its limit.
BEAVER_METER_FUNCTION struct beaver_client* beaver_find_client(struct beaver_clients* clients,
                                                               __u32 number, __u64 address) {
  struct beaver_client* ways = &clients->of[beaver_first_way(clients, number, address)];
  for (int i = 0; i < BEAVER_CLIENT_WAYS; i++) {
    if (BEAVER_LOAD(ways[i].address) == address && BEAVER_LOAD(ways[i].meter) == number + 1)
      return &ways[i];
  }
  struct beaver_client* least = ways;
  for (int i = 1; i < BEAVER_CLIENT_WAYS; i++) {
    if (BEAVER_LOAD(ways[i].paid_until_ns) < BEAVER_LOAD(least->paid_until_ns)) least = &ways[i];
  }
  BEAVER_STORE(least->paid_until_ns, 0);
  BEAVER_STORE(least->offered, 0);
  BEAVER_STORE(least->factor, BEAVER_WHOLE_FACTOR);
  BEAVER_STORE(least->meter, number + 1);
  BEAVER_STORE(least->address, address);
  return least;
}

BEAVER_METER_FUNCTION bool beaver_admit_client(const struct beaver_meter* meter,
                                               struct beaver_client* client, __u64 amount,
                                               bool may_overdraw, __u64 now_ns) {
  BEAVER_STORE(client->offered, BEAVER_LOAD(client->offered) + (__u32)amount);
  const struct beaver_allowance* allowance =
      &meter->editions[BEAVER_LOAD(meter->edition) % BEAVER_EDITIONS];
  const struct beaver_stage* stage = beaver_stage_at(allowance, now_ns / 1000);
  __u64 cost = amount * BEAVER_LOAD(stage->cost) >> 16;
  __u64 room = BEAVER_LOAD(meter->client_burst_ns);
  room = room > cost ? room - cost : 0;
  if (may_overdraw) room += 1000 * BEAVER_MILLION;
  if (stage == allowance->stages) cost = cost * BEAVER_LOAD(client->factor) / BEAVER_WHOLE_FACTOR;

  __u64 paid = BEAVER_LOAD(client->paid_until_ns);
  if (paid > now_ns + room) return false;
  __u64 next = (paid > now_ns ? paid : now_ns) + cost;
  if (__sync_val_compare_and_swap(&client->paid_until_ns, paid, next) != paid)
    __sync_fetch_and_add(&client->paid_until_ns, cost);
  return true;
}

// NOLINTEND(google-readability-casting)
