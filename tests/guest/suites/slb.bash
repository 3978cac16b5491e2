# shellcheck shell=bash disable=SC2154 # lab.bash has the variables.
# The packaged SLB and agent, under their units. The SLB takes the place of the lab's slb0, with huge
# pages and a NIC on vfio-pci: virtio (02:00.0), e1000e (03:00.0) or vmxnet3 (04:00.0).

drivers=/usr/lib/x86_64-linux-gnu/dpdk/pmds-23.0

# Of DPDK's drivers, only those that the package depends on stay.
install_packages() {
  [[ ! -e /run/installed ]] || return 0
  local depends name unwanted=()
  for name in beaver-common beaver-slb beaver-backend; do
    dpkg-deb --fsys-tarfile build/packages/"$name"_*.deb | tar --extract --keep-directory-symlink --directory /
  done
  systemd-sysusers beaver-common.conf 2>/dev/null
  systemd-tmpfiles --create beaver.conf
  depends=$(dpkg-deb --field build/packages/beaver-slb_*.deb Depends)
  for file in "$drivers"/*; do
    name=${file##*/} name=${name%%.*}
    [[ $name =~ ^librte_(bus|common|mempool)_ || $depends =~ ${name//_/-}-?23 ]] || unwanted+=("$file")
  done
  rm "${unwanted[@]}"

  mkdir -p /etc/beaver /etc/systemd/system/beaver-{slb,backend}.service.d
  sed -n '/{% else %}/,/{% endif %}/s/^[^{]/[Service]\n&/p' deploy/ansible/roles/beaver_slb/templates/driver.conf.j2 \
    >/etc/systemd/system/beaver-slb.service.d/driver.conf
  for name in slb backend; do
    printf '[Service]\nWatchdogSec=60\nRestart=no\n' >"/etc/systemd/system/beaver-$name.service.d/slow.conf"
  done
  systemctl daemon-reload
  echo 512 >/proc/sys/vm/nr_hugepages
  touch /run/installed
}

clean_up() {
  systemctl stop beaver-slb beaver-backend 2>/dev/null
  take_back_nics
  ip link del control 2>/dev/null
  beaver-lab down >/dev/null
}

show_logs() {
  journalctl --no-pager --output cat --lines 15 --unit beaver-slb --unit beaver-backend
  ctl status --counters
}

# The guest's own namespace joins the control network, and the router sends it the VIPs.
replace_slb() {
  install_packages
  lab_up --backends 2 --mtu 9000 --pmd af_packet "$@"
  beaver-lab stop slb0
  ip link add control up type veth peer name guest netns beaver.default.router
  ip address add 198.18.2.50/24 dev control
  ip_on router <<END
link set guest master control up
route replace 203.0.113.0/24 via 198.18.0.10
route replace 2001:db8:100::/64 via 2001:db8::10
END
  cp "$lab/slb0/tls.pem" /etc/beaver/slb.pem
}

# configure_slb DEVICE LCORES [LINE...]
configure_slb() {
  cat >/etc/beaver/slb.yaml <<END
name: slb0
controller: 198.18.2.2:7420
tls: slb.pem
address: [198.18.0.10/24, "2001:db8::10/64"]
gateway: [198.18.0.1, "2001:db8::1"]
mtu: 9000
flows: 4096
idle: sleep
eal: [--lcores, "$2", -a, "$1"]
$(printf '%s\n' "${@:3}")
END
}

slb_log() { journalctl --no-pager --output cat --lines 20 --unit beaver-slb; }

# The router has to find the SLB afresh, by ARP and by neighbour discovery.
expect_forwarding() {
  local header
  header=X-Large:$(head -c 8000 /dev/zero | tr '\0' x)
  on router ip neighbour flush dev slbs
  for address in $vip "[$vip6]"; do
    eventually '^backend0 backend1$' on client sh -c \
      "curl -sS --max-time 10 --parallel --parallel-immediate -H Connection:close 'http://$address/[1-24]' 2>/dev/null | sort -u | xargs"
    expect '^backend[01]$' on client curl -sS --max-time 20 -H "$header" "http://$address/"
  done
  expect_accepted
  refute 'drop_(bad|too_big|truncated)|bypass_(unstamped|malformed)' ctl status --counters
}

# try_nic DEVICE DRIVER WORKERS [LAB-OPTION...] runs it untagged, and then on a VLAN.
try_nic() {
  replace_slb "${@:4}"
  driverctl --nosave set-override "$1" vfio-pci
  for vlan in '' 100; do
    join_wire slbs "$vlan"
    configure_slb "$1" "(0-$3)@(0,1)" "workers: $3" "${vlan:+vlan: $vlan}"
    systemctl restart beaver-slb
    expect "running $3 worker\(s\) on a $2 port" slb_log
    expect_forwarding
  done
  expect '^HugePages_Free: +([0-4]?[0-9]?[0-9]|50[0-9])$' cat /proc/meminfo
}

test_virtio() {
  try_nic 0000:02:00.0 net_virtio 2
}

test_virtio_to_ipv6_backends() {
  try_nic 0000:02:00.0 net_virtio 2 --ipv6-backends
}

test_e1000e() {
  try_nic 0000:03:00.0 net_e1000_em 1 --ipv6-backends
}

test_vmxnet3() {
  try_nic 0000:04:00.0 net_vmxnet3 1
}

test_missing_driver_and_binding() {
  replace_slb
  configure_slb 0000:03:00.0 0,1
  driverctl --nosave unset-override 0000:03:00.0 || true
  expect 'Job for' systemctl start beaver-slb
  eventually "0000:03:00.0 has the kernel's driver e1000e; run \"driverctl" slb_log
  driverctl --nosave set-override 0000:03:00.0 vfio-pci
  sed -i 's/mtu: 9000/mtu: 9600/' /etc/beaver/slb.yaml
  expect 'Job for' systemctl start beaver-slb
  eventually 'mtu is 9600, but the net_e1000_em port takes at most 9216' slb_log
  mkdir /run/hidden
  mv "$drivers"/librte_net_e1000.* /run/hidden
  trap 'mv /run/hidden/* "$drivers"' EXIT
  expect 'Job for' systemctl start beaver-slb
  eventually 'no installed DPDK driver takes 0000:03:00.0 \(8086:10d3\); install .*e1000' slb_log
}

test_numa() {
  replace_slb
  join_wire slbs
  driverctl --nosave set-override 0000:02:00.0 vfio-pci
  echo 0 >/sys/bus/pci/devices/0000:02:00.0/numa_node
  configure_slb 0000:02:00.0 0@0,1@1
  systemctl start beaver-slb
  eventually 'the NIC is on NUMA node 0, but the worker on lcore 1 is not' ctl doctor
  configure_slb 0000:02:00.0 0@1,1@0
  systemctl restart beaver-slb
  expect_forwarding
  refute NUMA ctl doctor
}

# The unit runs the agent in the lab's backend0. Nothing has loaded the hold's modules yet.
test_agent_under_its_unit() {
  install_packages
  refute '^(xt_bpf|xt_NFQUEUE) ' lsmod
  lab_up --backends 1 --app none
  beaver-lab stop backend0
  on backend0 redis-server --dir /var/lib --save '' --protected-mode no --daemonize yes >/dev/null
  cp "$lab/backend0/tls.pem" /etc/beaver/backend.pem
  cat >/etc/beaver/backend.yaml <<END
name: backend0
controller: 198.18.2.2:7420
tls: backend.pem
interfaces: [eth0]
recorders:
  - {kind: command, name: redis, cut: [beaver-redis, cut, --patience, 30s], collect: [beaver-redis, collect], hold_timeout: 30s}
END
  printf '[Service]\nNetworkNamespacePath=/run/netns/beaver.default.backend0\n' \
    >/etc/systemd/system/beaver-backend.service.d/lab.conf
  systemctl daemon-reload
  systemctl start beaver-backend
  expect_redis_served
  expect_backup
  on backend0 tc filter add dev eth0 egress priority 5 matchall action ok
  systemctl restart beaver-backend
  eventually '^PONG$' on backend0 timeout 5 redis-cli -h "$vip" ping
  expect_accepted
  systemctl stop beaver-backend
  on backend0 /usr/bin/beaver-backend detach
  expect_clean_host backend0
}
