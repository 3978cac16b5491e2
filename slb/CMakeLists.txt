pkg_check_modules(DPDK REQUIRED IMPORTED_TARGET libdpdk)
pkg_check_modules(PCAP REQUIRED IMPORTED_TARGET libpcap)

# Needs no DPDK, so that anything may link it.
beaver_library(beaver_slb_logic FOLDERS packet snapshot tables
  SOURCES control/neighbors.cc control/path_prober.cc control/trace.cc DEPS beaver_ratelimit)

beaver_library(beaver_slb_packets FOLDERS dataplane DEPS beaver_slb_logic PkgConfig::DPDK PkgConfig::PCAP)
# For rte_ipv4_fragment_copy_nonseg_packet.
target_compile_definitions(beaver_slb_packets PRIVATE ALLOW_EXPERIMENTAL_API)

beaver_library(beaver_slb_runtime FOLDERS control replay EXCEPT control/neighbors.cc control/path_prober.cc control/trace.cc
  SOURCES balancer.cc settings.cc
  DEPS beaver_slb_packets beaver_limit_driver PkgConfig::LIBNL)

beaver_program(beaver-slb SOURCES main.cc DEPS beaver_slb_runtime CLI11::CLI11)

beaver_test(slb_test FOLDERS * EXCEPT dataplane/port_test.cc DEPS beaver_slb_packets)

# A process can start DPDK only once, and this one needs a device.
beaver_test(port_test SOURCES dataplane/port_test.cc DEPS beaver_slb_packets)
if(BUILD_TESTING)
  foreach(call rte_eth_allmulticast_enable rte_eth_dev_set_mc_addr_list rte_eth_dev_set_mtu)
    target_link_options(port_test PRIVATE -Wl,--wrap=${call})
  endforeach()
endif()
