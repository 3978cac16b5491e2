beaver_library(beaver_common
  SOURCES address.cc clock.cc clock_bridge.cc daemon.cc event_loop.cc files.cc kernel.cc
          nic.cc nic_clock.cc status.cc subprocess.cc udp_socket.cc yaml_file.cc
  DEPS absl::statusor absl::cleanup absl::strings absl::synchronization spdlog::spdlog yaml-cpp Threads::Threads)

beaver_test(common_test
  SOURCES address_test.cc clock_test.cc event_loop_test.cc histogram_test.cc udp_socket_test.cc
          yaml_file_test.cc
  DEPS beaver_common)

find_package(OpenSSL REQUIRED)
pkg_check_modules(ZSTD REQUIRED IMPORTED_TARGET libzstd)
beaver_library(beaver_protocol FOLDERS model rpc
  DEPS beaver_common beaver_generated beaver_wire OpenSSL::Crypto PkgConfig::ZSTD)

beaver_protos(beaver_etcd_api ${PROJECT_SOURCE_DIR} common/etcd/api)
beaver_library(beaver_etcd FOLDERS etcd DEPS beaver_etcd_api beaver_protocol)

pkg_check_modules(LIBNL REQUIRED IMPORTED_TARGET GLOBAL libnl-route-3.0)
pkg_check_modules(HTTPLIB REQUIRED IMPORTED_TARGET GLOBAL cpp-httplib)
find_library(PROMETHEUS_CORE prometheus-cpp-core REQUIRED)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET GLOBAL libsystemd)
# What only the daemons need.
beaver_library(beaver_service
  SOURCES metrics.cc metrics_server.cc supervision.cc
  DEPS beaver_common PkgConfig::HTTPLIB PkgConfig::SYSTEMD ${PROMETHEUS_CORE})

# Apart from beaver_protocol, so that beaverctl need not load the libraries of the metrics server.
beaver_library(beaver_member FOLDERS member DEPS beaver_protocol beaver_service)

beaver_test(protocol_test FOLDERS member model rpc ../proto/wire DEPS beaver_member)
