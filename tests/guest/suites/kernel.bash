# shellcheck shell=bash disable=SC2154 # lab.bash has the variables.
# The kernel itself: its verifier, its modules, and its tc hooks.

test_bpf_tests() {
  build/test-bin/backend_test --gtest_brief=1
}

test_backup() {
  refute '^(xt_bpf|xt_NFQUEUE|nfnetlink_queue|nft_compat) ' lsmod
  beaver-lab up --app redis --backends 2 --client-delay 50ms
  expect_redis_served
  allow_slow_cuts
  for host in backend0 backend1; do beaver-lab restart $host; done
  expect_backup
  expect_local_traffic_held
  expect_restore
}

list_clients() { for host in backend0 backend1; do on $host redis-cli info clients; done; }

# The client that waits gives the fence a connection to reset.
expect_restore() {
  local waiter
  expect_accepted --name before
  for host in backend0 backend1; do expect '^OK$' on $host redis-cli set later x; done
  on client timeout 600 redis-cli -h "$vip" blpop never 0 &>/dev/null &
  waiter=$!
  eventually '^blocked_clients:1' list_clients
  expect 'Restored web/' ctl restore before --yes --no-snapshot
  wait $waiter || (($? == 1)) || fail "the waiting client was not cut off"
  expect '^0$' redis -h "$vip" exists later
}

# Nothing but a local client sends. The recipe's own connection passes, or there would be no backup.
expect_local_traffic_held() {
  local load
  ip netns exec beaver.default.backend0 tests/guest/trickle 127.0.0.1 &
  load=$!
  for try in 1 2 3 4 5; do
    expect_accepted --name "local$try"
    if ctl show "local$try" -o json |
      jq -e '.backends[0].recorders[] | select(.name == "redis") | .held_packets > 0' >/dev/null; then break; fi
    ((try < 5)) || fail "no backup held a local packet"
  done
  kill $load
}

test_pages() {
  beaver-lab up --client-delay 50ms
  for address in $vip "[$vip6]"; do
    expect '^backend0 backend1 backend2$' on client sh -c \
      "curl -sS --parallel --parallel-immediate -H Connection:close 'http://$address/[1-50]' 2>/dev/null | sort -u | xargs"
  done
  expect_accepted
}

# nginx's pages are about 200 bytes each, so a hundred at once are over the limit.
test_limit() {
  lab_up --backends 2 --limit 'name: uplink, out: 16kbit/s'
  eventually '2 of 2' ctl limits
  on client curl -sS --parallel --max-time 10 "http://$vip/[1-100]" &>/dev/null || true
  eventually 'drop_over_limit' ctl status --counters
  expect_accepted
}

# The hold that stays armed, and the stream's exemption from bypass. An emulated CPU is too slow for
# the default interval.
test_standby() {
  beaver-lab up --standby --slbs 1 --backends 1 --client-delay 50ms --cut-interval 500ms
  expect '^OK$' on client redis-cli -h "$vip" -p 7000 set shipped yes
  eventually '^yes$' on standby0 redis-cli -p 7000 get shipped
  beaver-lab disaster
  expect 'is the primary now' beaver-lab exec standby-controller -- beaverctl promote --group web --yes
  eventually '^yes$' on client redis-cli -h 203.0.113.20 -p 7000 get shipped
}

test_missing_module() {
  await modprobe --remove xt_bpf
  echo 'install xt_bpf /bin/false' >/etc/modprobe.d/none.conf
  trap 'rm -f /etc/modprobe.d/none.conf' EXIT
  lab_up --app redis --backends 1
  expect 'the recorder "redis" cannot work: .*xt_bpf' cat "$lab/backend0/backend.log"
  eventually 'problem: recorder on backend0' ctl doctor
  expect_redis_served
  rm /etc/modprobe.d/none.conf
  eventually 'No problems found' ctl doctor
  expect_backup
}

# Redis is in a container, behind DNAT. A flowtable then forwards its packets ahead of prerouting.
test_container_and_flowtable() {
  patient_redis_lab_up
  beaver-lab stop backend0
  ip netns add container
  trap 'ip netns pids container | xargs -r kill; ip netns del container' EXIT
  ip_on backend0 <<<$'link add inside up type veth peer name eth0 netns container\naddress add 198.18.30.1/24 dev inside'
  ip -n container -batch - <<<$'link set eth0 up\naddress add 198.18.30.2/24 dev eth0\nroute add default via 198.18.30.1'
  ip netns exec container redis-server --dir /run --save '' --protected-mode no --daemonize yes >/dev/null
  on backend0 sysctl -qw net.ipv4.ip_forward=1
  on backend0 nft "table ip docker { chain in { type nat hook prerouting priority dstnat; ip daddr $vip tcp dport 6379 dnat to 198.18.30.2; }; }"
  sed -i 's/\[beaver-redis, [a-z]*/&, --host, 198.18.30.2/' "$lab/backend0/backend.yaml"
  configure_backend backend0 eth0 'ignore_interfaces: [inside]'
  beaver-lab start backend0
  expect_backup

  on backend0 nft 'table inet offloads { flowtable shortcut { hook ingress priority 0; devices = { eth0, inside }; }
    chain through { type filter hook forward priority 0; ip protocol tcp flow add @shortcut; }; }'
  ip netns exec beaver.default.client tests/guest/trickle "$vip" 2>/dev/null &
  eventually 'got past the hold' ctl snapshot --vip "$vip" --timeout 60s --tries 1
  eventually 'problem: recorder on backend0' ctl doctor
}

# backend0 calls the VIP, which needs its stamps.
expect_stamps() {
  local before
  before=$(counter backend0 wrapped)
  expect '^backend0$' on backend0 curl -sS --max-time 20 "$vip"
  await counter_exceeds backend0 wrapped "$before"
  expect_accepted
}

has_tcx() { [[ $(uname -r) != 6.1.* ]]; }

test_ingress_qdisc() {
  lab_up --backends 1
  beaver-lab stop backend0
  on backend0 sh -ec 'tc qdisc del dev eth0 clsact; tc qdisc add dev eth0 ingress'
  beaver-lab start backend0
  expect_stamps

  beaver-lab stop backend0
  on backend0 sh -ec 'tc qdisc del dev eth0 parent ffff:fff1; tc qdisc add dev eth0 ingress
    tc filter add dev eth0 parent ffff: protocol ip matchall action police rate 1gbit burst 1m'
  if has_tcx; then
    beaver-lab start backend0
    expect_stamps
  else
    expect 'its ingress qdisc has filters.*tc qdisc add dev eth0 clsact' beaver-lab start backend0 --timeout 20s
    expect '^backend0$' on router curl -sS --max-time 20 198.18.1.10
  fi
  expect police on backend0 tc filter show dev eth0 parent ffff:
  refute beaver on backend0 tc filter show dev eth0 parent ffff:
}

# Each of these filters ends the way through the others.
test_earlier_filters() {
  lab_up --backends 1
  on backend0 tc filter add dev eth0 egress priority 5 matchall action ok
  expect_accepted
  expect_stamps
  on backend0 tc filter add dev eth0 egress priority 1 bpf bytecode '1,6 0 0 4294967295' action ok
  expect_accepted
  expect_stamps
  beaver-lab restart backend0
  expect_stamps

  beaver-lab stop backend0
  expect_clean_host backend0
  on backend0 sh -ec 'tc filter del dev eth0 egress; tc filter add dev eth0 egress priority 1 matchall action ok'
  beaver-lab start backend0
  if ! has_tcx; then
    eventually 'the matchall filter at priority 1 on the egress of eth0 runs ahead' ctl doctor
    expect 'rejected.*bypass' ctl snapshot --vip "$vip"
    on backend0 tc filter del dev eth0 egress priority 1
    expect_accepted
  fi
  expect_stamps
}
