---
# vfio-pci takes the NIC from the kernel. mlx5 and af_xdp leave it there.
beaver_slb_driver: vfio-pci
# A PCI address, or for af_xdp an interface.
beaver_slb_device: ""
# ADDRESS/LENGTH and the next hop; each may be a list, with one of each family.
beaver_slb_address: []
beaver_slb_gateway: []
beaver_slb_workers: 1
# One for the control thread, and then one for each worker.
beaver_slb_lcores: 0-{{ beaver_slb_workers }}
# Of 2 MiB each. With 0, DPDK uses ordinary memory.
beaver_slb_hugepages: 1024
# local_as, neighbor and neighbor_as; optionally password, router_id, hold_time, bfd and
# local_address. If empty, BIRD is left alone.
beaver_slb_bgp: {}
# Further keys for slb.yaml.
beaver_slb_settings: {}
# Lets an upgrade restart an SLB whose traffic cannot go elsewhere.
beaver_slb_allow_outage: false
