pkg_check_modules(DPDK REQUIRED IMPORTED_TARGET libdpdk)
pkg_check_modules(PCAP REQUIRED IMPORTED_TARGET libpcap)

# Needs no DPDK, so that anything may link it.
beaver_library(beaver_slb_logic
  SOURCES fragment_table.cc icmp.cc maglev.cc neighbor_frames.cc neighbors.cc outer_header.cc
          packet.cc pci_advice.cc pool_hashing.cc switch_book.cc table_builder.cc tables.cc trace.cc
  DEPS beaver_proto)

beaver_library(beaver_slb_packets
  SOURCES dataplane.cc eal.cc forwarder.cc forwarder_rare.cc port.cc tap.cc worker.cc
  DEPS beaver_slb_logic PkgConfig::DPDK PkgConfig::PCAP)
# For rte_ipv4_fragment_copy_nonseg_packet.
target_compile_definitions(beaver_slb_packets PRIVATE ALLOW_EXPERIMENTAL_API)

beaver_library(beaver_slb_runtime
  SOURCES announcer.cc balancer.cc capture.cc replay.cc replay_load.cc settings.cc switchboard.cc
          traffic_metrics.cc
  DEPS beaver_slb_packets beaver_member PkgConfig::LIBNL)

beaver_program(beaver-slb SOURCES main.cc DEPS beaver_slb_runtime CLI11::CLI11)

beaver_test(slb_test
  SOURCES flow_table_test.cc forwarder_test.cc fragments_test.cc icmp_test.cc maglev_test.cc
          neighbors_test.cc pci_advice_test.cc pool_change_test.cc switch_book_test.cc
  DEPS beaver_slb_packets)

# A process can start DPDK only once, and this one needs a device.
beaver_test(port_test SOURCES port_test.cc DEPS beaver_slb_packets)
if(BUILD_TESTING)
  foreach(call rte_eth_allmulticast_enable rte_eth_dev_set_mc_addr_list rte_eth_dev_set_mtu)
    target_link_options(port_test PRIVATE -Wl,--wrap=${call})
  endforeach()
endif()
