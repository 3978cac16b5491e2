find_package(OpenSSL REQUIRED)
pkg_check_modules(ZSTD REQUIRED IMPORTED_TARGET libzstd)

beaver_protos(beaver_generated ${CMAKE_CURRENT_SOURCE_DIR}
  beaver/v1/services beaver/v1/diagnosis beaver/v1/snapshot beaver/v1/admin beaver/v1/membership)

beaver_library(beaver_proto
  SOURCES credentials.cc datagram.cc datagram_keys.cc health_checks.cc names.cc rpc.cc
          services_file.cc services_format.cc state_codec.cc traffic_steps.cc watch_summary.cc
  DEPS beaver_common beaver_generated absl::synchronization OpenSSL::Crypto PkgConfig::ZSTD)

# Apart, so that beaverctl need not load the libraries of the metrics server.
beaver_library(beaver_member
  SOURCES last_good.cc member_session.cc member_settings.cc
  DEPS beaver_proto beaver_service)

beaver_test(proto_test
  SOURCES datagram_keys_test.cc datagram_test.cc last_good_test.cc services_file_test.cc state_codec_test.cc
          traffic_steps_test.cc
  DEPS beaver_member)
