# Any build knows these sources, for the linter. Only that of tools/fuzz compiles them.
add_executable(fuzz EXCLUDE_FROM_ALL)
beaver_configure(fuzz
  SOURCES config.cc datagram.cc main.cc packet.cc ../support/packets.cc ../support/sample_traffic.cc
          ../../backend-xdp/hold/local_traffic.cc ../../backend-xdp/config/settings.cc
          ../../backend-xdp/hold/socket_owner.cc ../../controller/settings.cc ../../slb/settings.cc
  DEPS beaver_slb_packets beaver_member)
set_source_files_properties(../../backend-xdp/hold/local_traffic.cc ../../backend-xdp/hold/socket_owner.cc
  PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
target_link_options(fuzz PRIVATE -fsanitize=fuzzer -Wl,--as-needed)
