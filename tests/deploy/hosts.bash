# shellcheck shell=bash
# Five systemd containers on a bridge. This namespace is their router and their client.

declare -A address=([ctl0]=198.18.2.2 [slb0]=198.18.2.10 [slb1]=198.18.2.11 [web0]=198.18.1.10 [web1]=198.18.1.11)
ssh_options=(-i /run/key -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o LogLevel=error
  -o ControlMaster=auto -o ControlPersist=10m -o ControlPath=/run/ssh-%h)

on() { ssh -n "${ssh_options[@]}" "root@${address[$1]}" "${@:2}"; }

start_router() {
  ip link add fabric up type bridge mcast_snooping 0
  for subnet in 0 1 2; do ip address add "198.18.$subnet.1/24" dev fabric; done
  echo 1 >/proc/sys/net/ipv4/ip_forward
  echo 3 >/proc/sys/net/ipv4/fib_multipath_hash_policy
  echo 0x37 >/proc/sys/net/ipv4/fib_multipath_hash_fields
  for scope in all fabric; do
    for key in rp_filter send_redirects; do echo 0 >"/proc/sys/net/ipv4/conf/$scope/$key"; done
  done
  ethtool -K fabric tx off >/dev/null # A DPDK port would see unfinished checksums.
  cat >/run/bird.conf <<END
router id 198.18.2.1;
protocol device {}
protocol direct { ipv4; }
protocol kernel { merge paths on; ipv4 { export where source = RTS_BGP; }; }
protocol bgp { local 198.18.2.1 as 65000; neighbor range 198.18.2.0/24 as 65001; multihop; bfd on; error wait time 1, 2; ipv4 { import all; export none; }; }
protocol bfd { multihop { interval 300 ms; multiplier 3; }; }
END
  bird -c /run/bird.conf -s /run/bird.ctl
}

plug() {
  ip link add "$1-$2" up master fabric type veth peer name "$2" netns "$1"
  ip -n "$1" link set "$2" up
  ethtool -K "$1-$2" tx off gro on >/dev/null
}

# start_host NAME ROOT SCRATCH CGROUP
start_host() {
  local name=$1 folder=$3/$1 cgroup=$4/$1
  ip netns add "$name"
  plug "$name" eth0
  ip -n "$name" address add "${address[$name]}/24" dev eth0
  ip -n "$name" route add default via "${address[$name]%.*}.1"
  if [[ $name == slb* ]]; then plug "$name" data0; fi

  mkdir -p "$folder"/{upper,work,root} "$cgroup"
  mount -t overlay overlay -o "lowerdir=$2,upperdir=$folder/upper,workdir=$folder/work" "$folder/root"
  install -D -m 600 /run/key.pub "$folder/root/root/.ssh/authorized_keys"
  echo "server { listen 80 backlog=4096; access_log off; return 200 $name; }" >"$folder/root/etc/nginx/sites-available/default"
  # A real host has this mount, and may write to its network's settings.
  echo "bpf /sys/fs/bpf bpf defaults 0 0" >"$folder/root/etc/fstab"
  (
    echo 0 >"$cgroup/cgroup.procs"
    SYSTEMD_NSPAWN_API_VFS_WRITABLE=network exec nsenter --net="/run/netns/$name" \
      systemd-nspawn --boot --register=no --keep-unit --capability=all --system-call-filter=bpf \
      --rlimit=RLIMIT_MEMLOCK="$(ulimit -Hl | sed 's/unlimited/infinity/; s/[0-9]$/&K/')" \
      --resolv-conf=off --console=passive --machine="$name" --directory="$folder/root"
  ) >"$folder/log" 2>&1 &
}
