# For /etc/beaver/. It reads services.yaml from there too.
listen: 198.18.2.2:7420
tls: controller.pem   # beaverctl pki issue controller HOSTNAME --out controller.pem

# With several controllers:
# etcd:
#   endpoints: [198.18.2.2:2379, 198.18.2.3:2379, 198.18.2.4:2379]
#   tls: etcd-client.pem
