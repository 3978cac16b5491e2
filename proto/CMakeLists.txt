find_package(OpenSSL REQUIRED)
pkg_check_modules(ZSTD REQUIRED IMPORTED_TARGET libzstd)

beaver_protos(beaver_generated ${CMAKE_CURRENT_SOURCE_DIR}
  beaver/v1/services beaver/v1/diagnosis beaver/v1/snapshot beaver/v1/admin beaver/v1/membership)

beaver_library(beaver_proto
  SOURCES ../common/rpc/credentials.cc wire/datagram.cc ../common/rpc/datagram_keys.cc ../common/model/health_checks.cc ../common/model/names.cc ../common/rpc/rpc.cc
          ../common/model/services_file.cc ../common/model/services_format.cc ../common/model/state_codec.cc ../common/model/traffic_steps.cc ../common/model/watch_summary.cc
  DEPS beaver_common beaver_generated absl::synchronization OpenSSL::Crypto PkgConfig::ZSTD)

# Apart, so that beaverctl need not load the libraries of the metrics server.
beaver_library(beaver_member
  SOURCES ../common/member/last_good.cc ../common/member/member_session.cc ../common/member/member_settings.cc
  DEPS beaver_proto beaver_service)

beaver_test(proto_test
  SOURCES ../common/rpc/datagram_keys_test.cc wire/datagram_test.cc ../common/member/last_good_test.cc ../common/model/services_file_test.cc ../common/model/state_codec_test.cc
          ../common/model/traffic_steps_test.cc
  DEPS beaver_member)
