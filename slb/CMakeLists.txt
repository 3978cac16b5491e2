pkg_check_modules(DPDK REQUIRED IMPORTED_TARGET libdpdk)
pkg_check_modules(PCAP REQUIRED IMPORTED_TARGET libpcap)

# Needs no DPDK, so that anything may link it.
beaver_library(beaver_slb_logic
  SOURCES tables/fragment_table.cc packet/icmp.cc tables/maglev.cc packet/neighbor_frames.cc control/neighbors.cc packet/outer_header.cc
          packet/packet.cc dataplane/pci_advice.cc tables/pool_hashing.cc snapshot/switch_book.cc tables/table_builder.cc tables/tables.cc control/trace.cc
  DEPS beaver_proto)

beaver_library(beaver_slb_packets
  SOURCES dataplane/dataplane.cc dataplane/eal.cc dataplane/forwarder.cc dataplane/forwarder_rare.cc dataplane/port.cc dataplane/tap.cc dataplane/worker.cc
  DEPS beaver_slb_logic PkgConfig::DPDK PkgConfig::PCAP)
# For rte_ipv4_fragment_copy_nonseg_packet.
target_compile_definitions(beaver_slb_packets PRIVATE ALLOW_EXPERIMENTAL_API)

beaver_library(beaver_slb_runtime
  SOURCES control/announcer.cc balancer.cc control/capture.cc replay/replay.cc replay/replay_load.cc settings.cc snapshot/switch_responder.cc
          control/traffic_metrics.cc
  DEPS beaver_slb_packets beaver_member PkgConfig::LIBNL)

beaver_program(beaver-slb SOURCES main.cc DEPS beaver_slb_runtime CLI11::CLI11)

beaver_test(slb_test
  SOURCES tables/flow_table_test.cc dataplane/forwarder_test.cc dataplane/fragments_test.cc dataplane/icmp_test.cc tables/maglev_test.cc
          control/neighbors_test.cc dataplane/pci_advice_test.cc dataplane/pool_change_test.cc snapshot/switch_book_test.cc
  DEPS beaver_slb_packets)

# A process can start DPDK only once, and this one needs a device.
beaver_test(port_test SOURCES dataplane/port_test.cc DEPS beaver_slb_packets)
if(BUILD_TESTING)
  foreach(call rte_eth_allmulticast_enable rte_eth_dev_set_mc_addr_list rte_eth_dev_set_mtu)
    target_link_options(port_test PRIVATE -Wl,--wrap=${call})
  endforeach()
endif()
