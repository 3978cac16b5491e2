---
# The interfaces that the service's traffic uses: any one device of each stack.
beaver_backend_interfaces: []
# Further keys for backend.yaml, such as recorders.
beaver_backend_settings: {}
# Folders that recorders' commands may write, as a restore does with the service's data.
beaver_backend_writable_paths: []
# Strict filtering would drop a packet from a client whose route leads through another interface.
beaver_backend_sysctls:
  net.ipv4.conf.all.rp_filter: 2
# How long an upgrade lets a drained backend's connections end.
beaver_backend_drain_seconds: 10
# For a standby site: the keys of a log recorder, such as {redis: {port: 7000}}.
beaver_backend_log: {}
# The authority for the streams between the sites. Both inventories must name the same folder.
beaver_site_pki: "{{ inventory_dir }}/../site-pki"
