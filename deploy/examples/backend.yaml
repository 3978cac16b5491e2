# For /etc/beaver/.
controller: 198.18.2.2:7420
tls: backend.pem   # beaverctl pki issue backend HOSTNAME --out backend.pem
interfaces: [eth0]
recorders:
  - {kind: kernel}
