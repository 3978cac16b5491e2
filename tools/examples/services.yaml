# tau_min is twice the delay that the lab puts between the client and the router.
groups:
  - name: web
    tau_min: 100us
    services:
      - {vip: 203.0.113.10, protocol: udp, port: 7700}
    ignore:
      - {protocol: udp, port: 7701}   # The baselines' own messages.
    backends:
      - {name: backend0, address: 198.18.1.10}
      - {name: backend1, address: 198.18.1.11}
      - {name: backend2, address: 198.18.1.12}
