---
all:
  vars:
    ansible_user: root
    ansible_python_interpreter: /usr/bin/python3
    beaver_pki: /run/pki
    beaver_slb_driver: af_xdp
    beaver_slb_device: data0
    beaver_slb_gateway: 198.18.0.1
    beaver_slb_hugepages: 0
    beaver_slb_lcores: (0,1)@0-1
    beaver_slb_bgp: {local_as: 65001, neighbor: 198.18.2.1, neighbor_as: 65000}
    beaver_slb_settings: {idle: sleep, flows: 65536}
    beaver_backend_interfaces: [eth0]
    beaver_backend_drain_seconds: 1
    beaver_backend_log: {redis: {port: 7000}, retention: 10m}
    beaver_site_pki: /run/site-pki
    beaver_backend_settings:
      recorders: [{kind: kernel}, {kind: command, name: files, cut: [sleep, "0"], collect: [cat, /etc/passwd]}]
    beaver_controller_snapshot_vips: [203.0.113.10]
    # Nothing here enforces this tau_min. The lab's tests are the ones that check consistency.
    beaver_controller_services: |
      groups:
        - name: web
          tau_min: 200us
          services: [{vip: 203.0.113.10, protocol: tcp, port: 80}]
          health: [{kind: http, port: 80}]
          backends: [{name: web0, address: 198.18.1.10}, {name: web1, address: 198.18.1.11}]
  children:
    beaver_controllers:
      hosts:
        ctl0: {ansible_host: 198.18.2.2}
    beaver_slbs:
      hosts:
        slb0:
          ansible_host: 198.18.2.10
          beaver_slb_address: 198.18.0.10/24
          beaver_slb_bgp: {local_as: 65001, neighbor: 198.18.2.1, neighbor_as: 65000, bfd: true}
        slb1: {ansible_host: 198.18.2.11, beaver_slb_address: 198.18.0.11/24}
    beaver_backends:
      hosts:
        web0: {ansible_host: 198.18.1.10}
        web1: {ansible_host: 198.18.1.11}
