---
# Like the paper's testbed: 16 SLBs with dual-port ConnectX-4 Lx NICs, one port for control and one
# for data, and as many backend machines.
beaver_controllers:
  hosts:
    controller0: {ansible_host: 198.18.2.2}

beaver_slbs:
  hosts:
    slb0: {ansible_host: 198.18.2.10, beaver_slb_address: 198.18.0.10/24}
    slb1: {ansible_host: 198.18.2.11, beaver_slb_address: 198.18.0.11/24}
    slb2: {ansible_host: 198.18.2.12, beaver_slb_address: 198.18.0.12/24}
    slb3: {ansible_host: 198.18.2.13, beaver_slb_address: 198.18.0.13/24}
    slb4: {ansible_host: 198.18.2.14, beaver_slb_address: 198.18.0.14/24}
    slb5: {ansible_host: 198.18.2.15, beaver_slb_address: 198.18.0.15/24}
    slb6: {ansible_host: 198.18.2.16, beaver_slb_address: 198.18.0.16/24}
    slb7: {ansible_host: 198.18.2.17, beaver_slb_address: 198.18.0.17/24}
    slb8: {ansible_host: 198.18.2.18, beaver_slb_address: 198.18.0.18/24}
    slb9: {ansible_host: 198.18.2.19, beaver_slb_address: 198.18.0.19/24}
    slb10: {ansible_host: 198.18.2.20, beaver_slb_address: 198.18.0.20/24}
    slb11: {ansible_host: 198.18.2.21, beaver_slb_address: 198.18.0.21/24}
    slb12: {ansible_host: 198.18.2.22, beaver_slb_address: 198.18.0.22/24}
    slb13: {ansible_host: 198.18.2.23, beaver_slb_address: 198.18.0.23/24}
    slb14: {ansible_host: 198.18.2.24, beaver_slb_address: 198.18.0.24/24}
    slb15: {ansible_host: 198.18.2.25, beaver_slb_address: 198.18.0.25/24}

beaver_backends:
  hosts:
    web0: {ansible_host: 198.18.1.10}
    web1: {ansible_host: 198.18.1.11}
    web2: {ansible_host: 198.18.1.12}
    web3: {ansible_host: 198.18.1.13}
    web4: {ansible_host: 198.18.1.14}
    web5: {ansible_host: 198.18.1.15}
    web6: {ansible_host: 198.18.1.16}
    web7: {ansible_host: 198.18.1.17}
    web8: {ansible_host: 198.18.1.18}
    web9: {ansible_host: 198.18.1.19}
    web10: {ansible_host: 198.18.1.20}
    web11: {ansible_host: 198.18.1.21}
    web12: {ansible_host: 198.18.1.22}
    web13: {ansible_host: 198.18.1.23}
    web14: {ansible_host: 198.18.1.24}
    web15: {ansible_host: 198.18.1.25}
