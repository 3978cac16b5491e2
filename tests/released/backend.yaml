name: backend0
controller: 198.18.2.2:7420
interfaces: [eth0]
xdp_mode: auto
run_dir: run
state_dir: state
tls: tls.pem
recorders:
  - {kind: kernel, max_rows: 4096}
  - kind: command
    name: redis
    cut: [beaver-redis, cut]
    collect: [beaver-redis, collect]
