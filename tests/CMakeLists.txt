beaver_library(beaver_test_support
  SOURCES support/packets.cc support/temp_folder.cc
  DEPS beaver_common GTest::gmock)

beaver_test(e2e_test LABEL e2e
  SOURCES e2e/backend_traffic_test.cc e2e/bypass_test.cc e2e/cli_test.cc e2e/consistency_test.cc
          e2e/failure_test.cc e2e/lab_fixture.cc e2e/lab_test.cc e2e/replay_test.cc
          e2e/sockets.cc e2e/startup_test.cc e2e/wire_test.cc
  DEPS beaver_lab nlohmann_json::nlohmann_json)
target_compile_definitions(e2e_test PRIVATE BEAVER_PROGRAMS="${CMAKE_RUNTIME_OUTPUT_DIRECTORY}")
add_dependencies(e2e_test beaver-slb beaver-backend beaver-controller beaverctl beaver-lab)

beaver_program(make-capture SOURCES bench/make_capture.cc DEPS beaver_test_support)
set_target_properties(make-capture PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/test-bin)
