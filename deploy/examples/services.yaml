# For /etc/beaver/ on the controller.
groups:
  - name: web
    tau_min: 33us   # Yours, from "beaverctl calibrate". Too high a value breaks the promise.
    services:
      - {vip: 203.0.113.10, protocol: tcp, port: 80}
    health:
      - {kind: http, port: 80}
    backends:
      - {name: web0, address: 198.18.1.10}
      - {name: web1, address: 198.18.1.11}
