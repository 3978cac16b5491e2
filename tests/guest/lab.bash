# shellcheck shell=bash
# What the suites do with a lab. Emulation is slow, so every limit is generous.

vip=203.0.113.10 vip6=2001:db8:100::10
lab=/var/lib/beaver-lab/default
export BEAVER_LAB_TIMEOUT=3m

# "beaver-lab exec" would load a large program each time.
on() { ip netns exec "beaver.default.$1" "${@:2}"; }
ip_on() { ip -n "beaver.default.$1" -batch -; }
ctl() { BEAVER_CONTROLLER=unix:$lab/controller0/controller.sock beaverctl "$@"; }

# With one SLB, no verdict depends on the guest's speed.
lab_up() { beaver-lab up --slbs 1 --client-delay 0 --tau-min 1ms "$@" >/dev/null; }

# Starting the cut command can take a guest more than the usual second.
allow_slow_cuts() {
  sed -i 's/^    name: redis$/&\n    hold_timeout: 30s/; s/, cut]/, cut, --patience, 30s]/' $lab/backend?/backend.yaml
}

patient_redis_lab_up() {
  lab_up --app redis --backends 2
  allow_slow_cuts
  beaver-lab restart backend1
}

clean_up() { beaver-lab down >/dev/null; }
show_logs() {
  tail -n 12 $lab/*/{backend,slb,controller}.log 2>/dev/null
  ctl status --counters
  ctl list --all | head
  ctl doctor
}

# prints PATTERN COMMAND...: for await.
prints() { { "${@:2}" 2>&1 || true; } | grep -E -- "$1" >/dev/null; }

# eventually PATTERN COMMAND...: like expect, with time for it to come true.
eventually() {
  local end=$((SECONDS + 90))
  until prints "$@"; do
    if ((SECONDS > end)); then
      expect "$@"
      return
    fi
    sleep 0.2
  done
}

# refute PATTERN COMMAND...: the command must succeed, and its output must not match.
refute() {
  local output
  output=$("${@:2}" 2>&1) || fail "${*:2} failed: $output"
  if grep -E -- "$1" <<<"$output"; then fail "${*:2} printed /$1/"; fi
}

# counter HOST NAME
counter() {
  ctl status -o json | jq -r --arg host "$1" --arg name "$2" \
    '(.slbs + .backends)[] | select(.name == $host) | .counters[$name] // 0'
}

# counter_exceeds HOST NAME COUNT
counter_exceeds() { (($(counter "$1" "$2") > $3)); }

# configure_backend HOST INTERFACES [LINE...] rewrites its file, but for the recorders.
configure_backend() {
  local file=$lab/$1/backend.yaml
  sed -i -E '/^(interfaces|ignore_interfaces|tune_nics):/d' "$file"
  printf '%s\n' "interfaces: [$2]" "${@:3}" >>"$file"
}

# address_on HOST DEVICE gives the device a backend's addresses and routes.
address_on() {
  local number=$((10 + ${1#backend}))
  ip_on "$1" <<END
link set $2 up
address add 198.18.1.$number/24 dev $2
address add 2001:db8:1::$number/64 dev $2 nodad
route replace default via 198.18.1.1
route replace default via 2001:db8:1::1
END
  on router ip neighbour flush dev backends
}

# One of the guest's NICs joins the router's bridge, so that the wire is part of that subnet.
# Usage: join_wire BRIDGE [VLAN]
join_wire() {
  local port=nic1${2:+.$2}
  [[ ! -e /sys/class/net/nic1 ]] || ip link set nic1 netns beaver.default.router
  on router ip link set nic1 nomaster mtu 9000 up
  on router ethtool -K nic1 tx off >/dev/null 2>&1
  [[ -z ${2:-} ]] || on router ip link add "$port" link nic1 type vlan id "$2"
  on router ip link set "$port" master "$1" up
}

# A deleted namespace gives them back only once its last socket has timed out.
take_back_nics() {
  for host in router backend0 controller0; do
    for nic in nic1 nic2 nic3 nic4; do on $host ip link set $nic mtu 1500 netns 1 2>/dev/null; done
  done
}

redis() { on client timeout 20 redis-cli "$@"; }

expect_redis_served() {
  eventually '^PONG$' redis -h $vip ping
  eventually '^PONG$' redis -h $vip6 ping
}

expect_accepted() { eventually '^web/[0-9]+ accepted' ctl snapshot --vip $vip --timeout 60s "$@"; }

is_being_written() { [[ $(redis -h $vip -r 2 -i 0.3 get trickle | uniq | wc -l) == 2 ]]; }

# Under writes, a backup must be accepted, hold packets on every backend, and have an earlier key.
expect_backup() {
  local name=backup$RANDOM load
  expect '^OK$' redis -h $vip set "$name" written-before
  for try in 1 2 3 4 5; do
    ip netns exec beaver.default.client tests/guest/trickle $vip &
    load=$!
    await is_being_written
    expect_accepted --name "$name-$try"
    kill $load || true
    if ctl show "$name-$try" -o json |
      jq -e '[.backends[].recorders[] | select(.name == "redis") | .held_packets] | min > 0' >/dev/null; then break; fi
    ((try < 5)) || fail "no backup held packets on every backend"
  done
  expect . ctl export "$name-$try" "/run/$name"
  grep -qa written-before "/run/$name"/*/redis || fail "the backup lacks the key"
}

comes_back() { on client tests/guest/stray-acks $vip 6379 && counter_exceeds slb0 returned "$1"; }

# A packet that the SLB is unsure of, and that the backend has no socket for, must come back.
expect_second_chance() {
  local before
  before=$(counter slb0 returned)
  ctl backend drain backend1 >/dev/null
  await comes_back "$before"
  ctl backend enable backend1 >/dev/null
}

# After detach, the host must show no trace of the programs or the sysctls.
expect_clean_host() {
  refute 'xdp|lo:beaver' on "$1" ip address
  # shellcheck disable=SC2016 # For the inner shell.
  refute 'beaver' on "$1" sh -c 'for device in $(ls /sys/class/net); do tc filter show dev $device egress 2>/dev/null; done; true'
  refute ':[1-9]' on "$1" sh -c 'grep . /proc/sys/net/ipv4/conf/*/arp_ignore /proc/sys/net/ipv4/conf/*/accept_local'
}
