beaver_library(beaver_common
  SOURCES address.cc clock.cc clock_bridge.cc daemon.cc event_loop.cc files.cc kernel.cc
          nic.cc nic_clock.cc status.cc subprocess.cc udp_socket.cc yaml_file.cc
  DEPS absl::statusor absl::cleanup absl::strings absl::synchronization spdlog::spdlog yaml-cpp Threads::Threads)

beaver_test(common_test
  SOURCES address_test.cc clock_test.cc event_loop_test.cc histogram_test.cc udp_socket_test.cc
          yaml_file_test.cc
  DEPS beaver_common)

pkg_check_modules(LIBNL REQUIRED IMPORTED_TARGET GLOBAL libnl-route-3.0)
pkg_check_modules(HTTPLIB REQUIRED IMPORTED_TARGET GLOBAL cpp-httplib)
find_library(PROMETHEUS_CORE prometheus-cpp-core REQUIRED)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET GLOBAL libsystemd)
# What only the daemons need.
beaver_library(beaver_service
  SOURCES metrics.cc metrics_server.cc supervision.cc
  DEPS beaver_common PkgConfig::HTTPLIB PkgConfig::SYSTEMD ${PROMETHEUS_CORE})
