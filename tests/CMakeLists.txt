beaver_library(beaver_test_support
  SOURCES support/packets.cc support/temp_folder.cc
  DEPS beaver_common GTest::gmock)

beaver_test(e2e_test LABEL e2e
  SOURCES e2e/app_recorder_test.cc e2e/backend_traffic_test.cc e2e/bank_test.cc e2e/bypass_test.cc
          e2e/cli_test.cc e2e/command_recorder_test.cc e2e/consistency_test.cc e2e/failure_test.cc
          e2e/lab_fixture.cc e2e/lab_test.cc e2e/redis_test.cc e2e/replay_test.cc e2e/sockets.cc
          e2e/startup_test.cc e2e/store_test.cc e2e/wire_test.cc
  DEPS beaver_controller_runtime beaver_lab nlohmann_json::nlohmann_json)
target_compile_definitions(e2e_test PRIVATE
  BEAVER_BUILD="${PROJECT_BINARY_DIR}" BEAVER_SOURCE="${PROJECT_SOURCE_DIR}")
add_dependencies(e2e_test beaver-slb beaver-backend beaver-redis beaver-controller beaverctl beaver-lab
  bank sample-app)

find_package(benchmark CONFIG REQUIRED)
beaver_program(bank SOURCES apps/bank.cc DEPS beaver)
beaver_program(sample-app SOURCES apps/sample_app.cc DEPS beaver)
beaver_program(make-capture SOURCES bench/make_capture.cc DEPS beaver_test_support)
beaver_program(guard-bench SOURCES bench/guard_bench.cc DEPS beaver beaver_common benchmark::benchmark)
set_target_properties(bank sample-app make-capture guard-bench PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/test-bin)
