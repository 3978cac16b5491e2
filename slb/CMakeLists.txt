pkg_check_modules(DPDK REQUIRED IMPORTED_TARGET libdpdk)
pkg_check_modules(PCAP REQUIRED IMPORTED_TARGET libpcap)

# Needs no DPDK, so that anything may link it.
beaver_library(beaver_slb_logic
  SOURCES maglev.cc neighbors.cc outer_header.cc switch_book.cc table_builder.cc
  DEPS beaver_proto)

beaver_library(beaver_slb_runtime
  SOURCES balancer.cc dataplane.cc eal.cc forwarder.cc port.cc replay.cc settings.cc
          switchboard.cc worker.cc
  DEPS beaver_slb_logic PkgConfig::DPDK PkgConfig::PCAP)

beaver_program(beaver-slb SOURCES main.cc DEPS beaver_slb_runtime CLI11::CLI11)

beaver_test(slb_test
  SOURCES flow_table_test.cc forwarder_test.cc maglev_test.cc neighbors_test.cc
          switch_book_test.cc
  DEPS beaver_slb_runtime)
