---
# The text of services.yaml.
beaver_controller_services: ""
# Further keys for controller.yaml.
beaver_controller_settings: {}
beaver_controller_hardware_timestamps: false
# Each gets a beaver-snapshot timer.
beaver_controller_snapshot_vips: []
# For several controllers: a list of HOST:PORT, and a file on this machine that etcd accepts.
beaver_controller_etcd_endpoints: []
beaver_controller_etcd_tls: ""
# In place of that file, for an etcd that asks for no certificate: its authority.
beaver_controller_etcd_ca: ""
beaver_controller_etcd_user: ""
beaver_controller_etcd_password: ""
