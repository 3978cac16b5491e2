// The first byte chooses the kind of file, and the rest is its text.

#include <sys/mman.h>

#include "backend-xdp/agent/recorder_kinds.h"
#include "common/model/services_file.h"
#include "controller/settings.h"
#include "slb/settings.h"
#include "tests/fuzz/targets.h"

namespace beaver::fuzz {
namespace {

Status ReadServices(const std::string& text) {
  ASSIGN_OR_RETURN(const v1::Services services, ParseServices("s.yaml", text));
  const StatusOr<v1::Services> again = ParseServices("s.yaml", FormatServices(services));
  Require(again.ok() && again->SerializeAsString() == services.SerializeAsString());
  return OkStatus();
}

Status ReadConfig(uint8_t kind, const std::string& text) {
  if (kind % 4 == 0) return ReadServices(text);
  const UniqueFd file(memfd_create("config", MFD_CLOEXEC));
  Require(WriteAll(file.get(), text, "config").ok());
  if (kind % 4 == 1) return slb::Settings::Read(DescriptorPath(file)).status();
  if (kind % 4 == 2) return backend::SettingsWithRecorders::Read(DescriptorPath(file)).status();
  return controller::Settings::Read(DescriptorPath(file)).status();
}

// An error is one line.
void RunConfig(Input input) {
  if (input.empty()) return;
  const Status status = ReadConfig(input.front(), {input.begin() + 1, input.end()});
  Require(Message(status).find('\n') == std::string::npos);
}

std::vector<std::string> ConfigSeeds() {
  std::vector<std::string> seeds = {
      R"(0version: 1
geneve_port: 6082
clock_drift_ppm: 50
groups:
  - name: web
    tau_min: 33us
    removal_delay: 1m
    slow_start: 1s
    also_ignore: [{port: 1}]
    limit_interval: 50ms
    on_partition: available
    limits: [{name: a, vip: 203.0.113.10, port: 1-2, protocol: tcp, connections: 30/min, burst: 5, per: client},
             {name: b, out: 1.5Mbit/s, burst: 1MiB, exempt: [192.0.2.0/24], mode: observe, on_partition: safe}]
    services:
      - {vip: "2001:db8::1", protocol: tcp, port: 80, target_port: 8080, hash: source}
      - {vip: 203.0.113.10, protocol: udp, port: 8000-8099, quic: true, flow_timeout: 1m, when_down: [refuse, withdraw]}
      - {vip: 203.0.113.10, protocol: tcp, port: 1, backends: [a], backup: [b], health: [{kind: tcp}]}
      - {vip: 203.0.113.10, protocol: udp, port: 1, health: [{kind: udp, send_hex: 00ff, expect: a}, {kind: https, port: 2, host: a, ca: /a}]}
    outbound: {vip: [203.0.113.10], to: 198.19.0.0/24}
    health: [{kind: http, port: 80, path: /up, host: a, status: 204, timeout: 1s}, {kind: heartbeat, rise: 1}]
    backends: [{name: a, address: 198.18.1.10, weight: 2, drained: true, outbound_ports: 20000-20999, quic_id: 0a},
               {name: b, address: 198.18.1.11, quic_id: 0b, slow_start: 0}]
    ignore: [{protocol: tcp, port: 22, remote_port: 1, from: 198.18.0.0/15}]
)",
      R"(1{name: a, controller: "a:1", control_port: 2, limit_port: 3, address: [198.18.0.10/24, "2001:db8::10/64"],
gateway: [198.18.0.1, "fe80::1"], vlan: 5, port: a, workers: 2, mtu: 9000, flows: 9, flow_timeout: 1m,
udp_flow_timeout: 1s, idle: sleep, eal: [-l, 0-2], icmp_rate: 5, checksum_offload: no, announce: {table: 9, linger: 1s},
metrics: off, run_dir: a, state_dir: b})",
      R"(2controller: "[::1]:1"
interfaces: [eth0]
ignore_interfaces: ["m*"]
xdp_mode: native
metrics: 0.0.0.0:1
socket_group: a
spool_dir: b
recorders:
  - {kind: kernel, max_rows: 5, by_client: false}
  - {kind: app, name: a, processes: 2, timeout: 1s, handler_timeout: 1s, restore: true}
  - {kind: log, name: l, port: 1, tls: a, dir: b, retention: 1m, retention_size: 1GiB,
     redis: {host: a, port: 2, password_file: c, patience: 5ms, spool: 1MiB, feed_address: "::1"}}
  - {kind: command, name: c, recipe: ["true", a], restore: true}
  - {kind: command, name: b, cut: ["true"], collect: ["true"], hold_timeout: 1s, hold_size: 1MiB,
     pass_local_ports: [1, 2], early_cut: true, prepare: ["true"], cleanup: ["true"],
     restore: ["true"], check_restore: ["true"], confirm_restore: ["true"]}
)",
      R"(0groups: [{name: a, standby_of: b, cut_interval: 9ms, services: [{vip: 203.0.113.1, protocol: tcp, port: 1}],
backends: [{name: a, address: 192.0.2.1, partner: {name: b, address: "192.0.2.2:1"}}, {name: c, address: 192.0.2.3, partner: none}]}])",
      R"(3{listen: 0.0.0.0:1, socket: a, services: b, store: c, timestamps: clock, interface: d,
retention: {count: 1, age: 1.5d, size: 10 GB}, copies: 2, advertise: "a:1",
etcd: {endpoints: ["a:1"], ca: a, user: b, password_file: c}})"};
  for (const std::string& seed : seeds) Require(ReadConfig(seed.front(), seed.substr(1)).ok());
  return seeds;
}

}  // namespace

const Target kConfig{RunConfig, ConfigSeeds};

}  // namespace beaver::fuzz
