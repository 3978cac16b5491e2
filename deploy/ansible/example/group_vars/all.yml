---
beaver_packages: "{{ inventory_dir }}/packages"

beaver_slb_driver: mlx5
beaver_slb_device: "0000:03:00.1"
beaver_slb_gateway: 198.18.0.1
beaver_slb_workers: 8
beaver_slb_bgp: {local_as: 65001, neighbor: 198.18.2.1, neighbor_as: 65000}

beaver_backend_interfaces: [ens1f0]

beaver_controller_hardware_timestamps: true
beaver_controller_snapshot_vips: [203.0.113.10]
beaver_controller_services: |
  groups:
    - name: web
      tau_min: 33us  # Measure your own with "beaverctl calibrate".
      services:
        - {vip: 203.0.113.10, protocol: tcp, port: 80}
      health:
        - {kind: http, port: 80}
      backends:
  {% for host in groups.beaver_backends %}
        - {name: {{ host }}, address: "{{ hostvars[host].ansible_host }}"}
  {% endfor %}
