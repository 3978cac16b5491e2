beaver_library(beaver_test_support
  SOURCES support/packets.cc support/sample_traffic.cc support/temp_folder.cc
  DEPS beaver_common GTest::gmock)

pkg_check_modules(QUIC REQUIRED IMPORTED_TARGET libngtcp2 libngtcp2_crypto_gnutls gnutls)

# Those that run alone keep the CPUs busy, and need their daemons to be on time.
beaver_test(e2e_test LABEL e2e
  FOLDERS e2e SOURCES e2e/lab_fixture.cc e2e/limit_loads.cc e2e/loaded_lab.cc e2e/quic_end.cc e2e/redis_client.cc
          e2e/sockets.cc e2e/standby_lab.cc
  DEPS beaver_backend beaver_controller_runtime beaver_lab nlohmann_json::nlohmann_json PkgConfig::QUIC
  ALONE BankTest.* ConsistencyTest.* RedisTest.Fifty* ChangeTest.NoChange* ChangeTest.AFlood* WatchTest.Counts*)
target_compile_definitions(e2e_test PRIVATE
  BEAVER_BUILD="${PROJECT_BINARY_DIR}" BEAVER_SOURCE="${PROJECT_SOURCE_DIR}")
add_dependencies(e2e_test beaver-slb beaver-backend beaver-redis beaver-controller beaverctl beaver-lab
  bank logged-store sample-app)

find_package(benchmark CONFIG REQUIRED)
beaver_program(bank SOURCES apps/bank.cc DEPS beaver)
beaver_program(logged-store SOURCES apps/logged_store.cc DEPS beaver)
beaver_program(sample-app SOURCES apps/sample_app.cc DEPS beaver)
beaver_program(beaver-bench
  SOURCES bench/applications.cc bench/backup.cc bench/bpf.cc bench/control.cc bench/figure.cc
          bench/forwarding.cc bench/limits.cc bench/main.cc bench/snapshot_rates.cc bench/standby.cc
          e2e/limit_loads.cc e2e/redis_client.cc e2e/sockets.cc
  DEPS beaver_backend beaver_lab beaver_test_support CLI11::CLI11 nlohmann_json::nlohmann_json)
target_compile_definitions(beaver-bench PRIVATE BEAVER_BUILD="${PROJECT_BINARY_DIR}")
target_compile_options(beaver-bench PRIVATE -O0)
add_dependencies(beaver-bench logged-store beaver-slb beaver-backend beaver-redis beaver-controller beaverctl beaver-lab)
beaver_program(guard-bench SOURCES bench/guard_bench.cc DEPS beaver beaver_common benchmark::benchmark)
beaver_program(verdict-bench SOURCES bench/verdict_bench.cc DEPS beaver_lab)
target_compile_definitions(verdict-bench PRIVATE BEAVER_BUILD="${PROJECT_BINARY_DIR}")

beaver_library(beaver_sim
  SOURCES sim/audit.cc sim/backend_model.cc sim/controller_model.cc sim/node.cc sim/oracle.cc
          sim/recorder_model.cc sim/slb_model.cc sim/world.cc
  DEPS beaver_backend_logic beaver_controller_logic beaver_slb_logic)
beaver_program(beaver-sim SOURCES sim/main.cc DEPS beaver_sim CLI11::CLI11)
target_compile_options(beaver-sim PRIVATE -O0)
beaver_test(sim_test SOURCES sim/sim_test.cc standby_sim/standby_sim_test.cc DEPS beaver_sim beaver_standby_sim)

beaver_library(beaver_limit_sim FOLDERS limit_sim EXCEPT limit_sim/main.cc DEPS beaver_ratelimit)
beaver_program(beaver-limit-sim SOURCES limit_sim/main.cc DEPS beaver_limit_sim CLI11::CLI11)
target_compile_options(beaver-limit-sim PRIVATE -O0)
beaver_test(limit_sim_test FOLDERS limit_sim DEPS beaver_limit_sim)

beaver_library(beaver_standby_sim FOLDERS standby_sim EXCEPT standby_sim/main.cc DEPS beaver_controller_logic beaver_shipping)
beaver_program(beaver-standby-sim SOURCES standby_sim/main.cc DEPS beaver_standby_sim CLI11::CLI11)
target_compile_options(beaver-standby-sim PRIVATE -O0)

set_target_properties(bank logged-store sample-app beaver-bench guard-bench verdict-bench beaver-sim beaver-limit-sim
  beaver-standby-sim PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/test-bin)

add_subdirectory(fuzz)
