// The kernel recorder: each packet is counted under the id in force.
#pragma once

#include "backend-xdp/bpf/maps.h"

static __always_inline void note_new_row(struct beaver_cpu* cpu) {
  if (++cpu->rows_since_signal < settings.rows_per_signal) return;
  cpu->rows_since_signal = 0;
  bpf_ringbuf_output(&filling, &cpu->rows_since_signal, sizeof cpu->rows_since_signal, 0);
}

// Null if the log is full. A row that the agent has taken never matches, as its id has passed.
static __always_inline struct beaver_count* find_in_log(struct beaver_cpu* cpu,
                                                        const struct beaver_count_key* key) {
  struct beaver_log* log = &cpu->log;
  __u32 hash = mix(key->client.words[3] ^ key->client.words[1], key->service);
  __u16* latest = &log->latest[hash % BEAVER_LOG_ROWS];
  struct beaver_log_row* row = &log->rows[*latest % BEAVER_LOG_ROWS];
  if (row->key.sid == key->sid && row->key.service == key->service &&
      same_address(&row->key.client, &key->client) && row->count.packets) {
    return &row->count;
  }
  __u64 added = log->added;
  if (added - *(volatile __u64*)&log->taken >= settings.log_rows) return NULL;
  *latest = added % BEAVER_LOG_ROWS;
  row = &log->rows[added % BEAVER_LOG_ROWS];
  *row = (struct beaver_log_row){*key};
  asm volatile("" ::: "memory");  // The agent must not see the old row as the new.
  log->added = added + 1;
  note_new_row(cpu);
  return &row->count;
}

__attribute__((noinline)) int count_in_map(const struct beaver_count_key* given, __u32 length,
                                           int opens_connection) {
  struct beaver_cpu* cpu = this_cpu();
  if (!cpu || !given) return 0;
  struct beaver_count_key key = *given;  // Linux 6.1 takes no pointer argument as a map's key.
  struct beaver_count* row = bpf_map_lookup_elem(&counts, &key);
  if (!row) {
    struct beaver_count first = {1, length, opens_connection};
    note_new_row(cpu);
    if (!bpf_map_update_elem(&counts, &key, &first, BPF_NOEXIST)) {
      cpu->map_rows++;
      return 0;
    }
    row = bpf_map_lookup_elem(&counts, &key);  // Another CPU may have added it.
  }
  if (!row) {
    cpu->lost_below = key.sid + 1;
    cpu->events[BEAVER_EVENT_COUNT_LOST]++;
    return 0;
  }
  __sync_fetch_and_add(&row->packets, 1);
  __sync_fetch_and_add(&row->bytes, length);
  if (opens_connection) __sync_fetch_and_add(&row->connections, 1);
  return 0;
}

static __always_inline void count(struct beaver_cpu* cpu, __u64 id,
                                  const struct beaver_service* service,
                                  const struct beaver_address* client, __u32 length,
                                  bool opens_connection) {
  __u32 vip = service->vip;
  struct beaver_traffic* traffic = bpf_map_lookup_elem(&vip_traffic, &vip);
  if (traffic) {
    traffic->packets++;
    traffic->bytes += length;
  }
  if (!settings.count_traffic) return;
  struct beaver_count_key key = {.sid = id, .service = service->number};
  if (settings.count_by_client) key.client = *client;
  struct beaver_count* row = find_in_log(cpu, &key);
  if (!row) {
    count_in_map(&key, length, opens_connection);
    return;
  }
  row->packets++;
  row->bytes += length;
  row->connections += opens_connection;
}
