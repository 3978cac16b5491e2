# For /etc/beaver/.
controller: 198.18.2.2:7420
tls: slb.pem   # beaverctl pki issue slb HOSTNAME --out slb.pem
address: 198.18.0.10/24
gateway: 198.18.0.1
workers: 4
announce: {table: 7422}
eal: [-l, 0-4, -a, "0000:3b:00.0"]
