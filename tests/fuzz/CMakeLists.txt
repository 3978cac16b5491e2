# Any build knows these sources, for the linter. Only that of tools/fuzz compiles them.
add_executable(fuzz EXCLUDE_FROM_ALL)
beaver_configure(fuzz
  SOURCES backup.cc config.cc datagram.cc gossip.cc main.cc packet.cc shipping.cc
          ../support/packets.cc ../support/sample_traffic.cc
          ../../controller/settings.cc ../../slb/settings.cc
          ../../tools/beaverctl/json.cc ../../tools/beaverctl/manifest.cc
  DEPS beaver_backend beaver_redis_recipe nlohmann_json::nlohmann_json beaver_slb_packets)
target_link_options(fuzz PRIVATE -fsanitize=fuzzer -Wl,--as-needed)
