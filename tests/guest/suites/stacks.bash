# shellcheck shell=bash disable=SC2154 # lab.bash has the variables.
# backend0 on a stack of devices, with each of them named in turn. backend1 stays plain.

# Leaves backend0 stopped, with a bare eth0 and eth1, whose far ends are backend0 and second.
start_bare() {
  patient_redis_lab_up
  beaver-lab stop backend0
  on backend0 ip address flush dev eth0
  ip_on router <<END
link set backend0 nomaster
link add trunk up type bridge mcast_snooping 0
link add second up type veth peer name eth1 netns beaver.default.backend0
END
  on router ethtool -K second gro on
}

# add_bond ROUTER-BRIDGE
add_bond() {
  ip_on backend0 <<END
link set eth0 down
link add bond0 up type bond mode active-backup miimon 100
link set eth0 master bond0
link set eth1 master bond0
END
  ip_on router <<END
link set backend0 master $1
link set second master $1
END
}

# add_vlan DEVICE ROUTER-DEVICE ID [PROTOCOL]
add_vlan() {
  on backend0 ip link add "$1.$3" link "$1" up type vlan id "$3" protocol "${4:-802.1Q}"
  on router ip link add "$2.$3" link "$2" up type vlan id "$3" protocol "${4:-802.1Q}"
}

# try_each TOP ROUTER-DEVICE NAME...: TOP gets the address.
try_each() {
  local top=$1
  on router ip link set "$2" master backends
  address_on backend0 "$top"
  for name in "${@:3}"; do
    step "  interfaces: [$name]"
    configure_backend backend0 "$name" "${ignoring:-}"
    beaver-lab start backend0
    expect '^1$' on backend0 cat "/proc/sys/net/ipv4/conf/$top/arp_ignore"
    expect_redis_served
    expect '^PONG$' on backend0 timeout 20 redis-cli -h 198.18.1.11 ping
    expect '^PONG$' on backend1 timeout 20 redis-cli -h 198.18.1.10 ping
    expect_backup
    expect_second_chance
    refute 'bypass_|unwrappable|drop_bad' ctl status --counters
    [[ $name == "${!#}" ]] || stop_cleanly
  done
}

stop_cleanly() {
  beaver-lab stop backend0
  expect_clean_host backend0
}

test_vlan() {
  start_bare
  add_vlan eth0 backend0 10
  try_each eth0.10 backend0.10 eth0 eth0.10 "eth0, eth0.10"
  expect xdp_native ctl status
  stop_cleanly
}

test_vlan_over_an_ignored_device() {
  start_bare
  add_vlan eth0 backend0 10
  ignoring='ignore_interfaces: [eth0]' try_each eth0.10 backend0.10 eth0.10
  expect 'XDP on eth0.10 is generic.*the kernel says "Underlying driver does not support XDP' ctl doctor
  stop_cleanly
}

test_two_tags() {
  start_bare
  add_vlan eth0 backend0 10 802.1ad
  add_vlan eth0.10 backend0.10 20
  try_each eth0.10.20 backend0.10.20 eth0.10
  stop_cleanly
}

test_bond() {
  start_bare
  add_bond backends
  try_each bond0 backend0 bond0 eth1
  step "  the active link leaves the bond, and another joins"
  configure_backend backend0 bond0
  beaver-lab restart backend0
  ip_on router <<END
link add third up master backends type veth peer name eth2 netns beaver.default.backend0
END
  ip_on backend0 <<END
link set eth2 master bond0
link del eth0
link del eth1
END
  eventually prog/xdp on backend0 ip link show eth2
  expect_backup
  stop_cleanly
}

test_vlan_over_bond() {
  start_bare
  add_bond trunk
  add_vlan bond0 trunk 10
  try_each bond0.10 trunk.10 eth0 bond0 bond0.10
  stop_cleanly
}

test_bridge_over_vlan_over_bond() {
  start_bare
  add_bond trunk
  add_vlan bond0 trunk 10
  ip_on backend0 <<END
link add br0 up type bridge mcast_snooping 0
link set bond0.10 master br0
END
  try_each br0 trunk.10 br0
  stop_cleanly
}

# Only the bridge knows the tags, so XDP has to be generic.
test_bridge_that_filters_vlans() {
  start_bare
  on router ip link add backend0.10 link backend0 up type vlan id 10
  ip_on backend0 <<END
link add br0 up type bridge vlan_filtering 1 mcast_snooping 0
link set eth0 master br0
END
  on backend0 sh -ec 'bridge vlan add dev eth0 vid 10; bridge vlan add dev br0 vid 10 pvid untagged self'
  try_each br0 backend0.10 br0 eth0
  expect 'XDP on eth0 is generic.*which tag' ctl doctor
  stop_cleanly
}
