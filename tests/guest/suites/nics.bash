# shellcheck shell=bash disable=SC2154 # lab.bash has the variables.
# backend0 on the kernel's drivers for virtio (nic2), e1000e (nic3) and vmxnet3 (nic4).

clean_up() {
  take_back_nics
  beaver-lab down >/dev/null
}

# move_onto NIC [VLAN] leaves backend0 stopped.
move_onto() {
  beaver-lab stop backend0
  on backend0 ip link del eth0
  join_wire backends "${2:-}"
  ip link set "$1" netns beaver.default.backend0
  on backend0 ip link set "$1" up
  [[ -z ${2:-} ]] || on backend0 ip link add "$1.$2" link "$1" type vlan id "$2"
  address_on backend0 "$1${2:+.$2}"
  configure_backend backend0 "$1"
}

nic_settings() {
  on backend0 ethtool -k "$1" | grep ^rx-
  on backend0 ethtool -n "$1" rx-flow-hash udp4 2>&1 || true
}

try_on_vlan() {
  local before
  patient_redis_lab_up
  move_onto "$1" 10
  before=$(nic_settings "$1")
  beaver-lab start backend0
  expect_redis_served
  expect_backup
  expect_second_chance
  refute 'bypass_' ctl status --counters
  step "  $(ctl doctor | grep -o "XDP on $1 .*" || echo "XDP on $1 is native")"
  beaver-lab restart backend0 --kill
  beaver-lab stop backend0
  expect_clean_host backend0
  [[ $(nic_settings "$1") == "$before" ]] || fail "detach left $1 with: $(nic_settings "$1")"
}

test_virtio() {
  try_on_vlan nic2
}

test_e1000e() {
  try_on_vlan nic3
}

test_vmxnet3() {
  try_on_vlan nic4
}

test_udp_hash() {
  lab_up --backends 1
  move_onto nic2
  on backend0 ethtool -N nic2 rx-flow-hash udp4 sd
  configure_backend backend0 nic2 'tune_nics: false'
  beaver-lab start backend0
  eventually 'ethtool -N nic2 rx-flow-hash udp4 sdfn' ctl doctor
  refute 'L4 bytes' nic_settings nic2
  configure_backend backend0 nic2
  beaver-lab restart backend0
  expect 'L4 bytes 0 & 1' nic_settings nic2
  beaver-lab stop backend0
  refute 'L4 bytes' nic_settings nic2
}

# Over IPv6 the SLB gives the outer header a sound checksum, which the NIC verifies. The router
# changes one byte of each of the client's writes.
test_corrupt_packet() {
  lab_up --app redis --backends 1 --ipv6-backends
  move_onto nic3
  on client ethtool -K eth0 tx off >/dev/null # Or the checksum would be made after the change.
  on router sh -ec 'tc qdisc add dev slb0-data clsact
    tc filter add dev slb0-data egress protocol ip u32 match u32 0x41414141 0xffffffff at 88 \
      action pedit munge offset 88 u8 set 0x42'
  for tune in true false; do
    configure_backend backend0 nic3 "tune_nics: $tune"
    beaver-lab start backend0
    expect_redis_served
    expect '^OK$' redis -h "$vip" set key CCCCCCCCCCCCCCCCCCCCCCCCCCCCCCCC
    refute OK on client sh -c "timeout 3 redis-cli -h $vip set key AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA || true"
    expect '^C+$' redis -h "$vip" get key
    if $tune; then
      expect 'TcpInCsumErrors +[1-9]' on backend0 nstat --ignore --noupdate
    else
      eventually drop_bad_checksum ctl status --counters
    fi
    beaver-lab stop backend0
  done
}

test_ignored_vlan() {
  lab_up --backends 1
  move_onto nic3
  ip_on router <<<$'link add nic1.20 link nic1 up type vlan id 20\naddress add 198.18.20.1/24 dev nic1.20'
  ip_on backend0 <<<$'link add office link nic3 up type vlan id 20\naddress add 198.18.20.2/24 dev office'
  configure_backend backend0 nic3 'ignore_interfaces: [office]'
  beaver-lab start backend0
  eventually '^backend0$' on router curl -sS --max-time 5 198.18.20.2
  expect '^backend0$' on client curl -sS --max-time 20 "$vip"
  expect_accepted
  expect '^backend0$' on router curl -sS --max-time 20 --interface 198.18.1.1 198.18.1.10
  eventually 'from 198.18.1.1 were a bypass' ctl doctor
  refute '198\.18\.20\.' sh -c "BEAVER_CONTROLLER=unix:$lab/controller0/controller.sock beaverctl doctor || true"
}

# Linux 6.1's virtio has no XDP for jumbo frames.
test_jumbo_frames() {
  lab_up --app redis --backends 1 --mtu 9000 --pmd af_packet
  move_onto nic2
  on backend0 ip link set nic2 mtu 9000
  beaver-lab start backend0
  expect '^OK$' redis -h "$vip" set large "$(head -c 40000 /dev/zero | tr '\0' x)"
  expect '^40000$' redis -h "$vip6" strlen large
  expect_accepted
  refute 'drop_bad|bypass_' ctl status --counters
  for run in first second; do
    if [[ $(uname -r) == 6.1.* ]]; then
      eventually 'XDP on nic2 is generic.*the kernel says ".*MTU too large.*MTU 9000' ctl doctor
    else
      expect xdp_native ctl status
    fi
    [[ $run == second ]] || beaver-lab restart backend0
  done
}

# e1000e has a clock, and says that it stamps every packet. QEMU's stamps none.
test_timestamps() {
  lab_up --backends 1
  beaver-lab stop controller
  ip link set nic3 netns beaver.default.controller0
  ip_on controller0 <<<$'link add nic3.10 link nic3 type vlan id 10\nlink add bond0 type bond\nlink add bond0.10 link bond0 type vlan id 10'
  printf 'timestamps: hardware\ninterface: bond0.10\n' >>"$lab/controller0/controller.yaml"
  expect 'bond0 is a bond' beaver-lab start controller
  sed -i s/bond0.10/nic3.10/ "$lab/controller0/controller.yaml"
  on controller0 ip link set nic3 up
  beaver-lab start controller
  expect_accepted
}
