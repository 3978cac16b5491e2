# It uses only what any user has: libbeaver, and the code generated from the .proto files.
find_package(fmt CONFIG REQUIRED)
beaver_program(beaver-example
  SOURCES bots.cc clients.cc deadlock.cc gc.cc inflight.cc main.cc observer.cc server.cc
  DEPS beaver beaver_generated fmt::fmt Threads::Threads)
set_target_properties(beaver-example PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/examples)

if(BUILD_TESTING)
  foreach(name bots gc inflight deadlock)
    add_test(NAME Example.${name}
      COMMAND ${PROJECT_SOURCE_DIR}/tests/isolate ${CMAKE_CURRENT_SOURCE_DIR}/run ${PROJECT_BINARY_DIR} ${name})
    set_tests_properties(Example.${name} PROPERTIES LABELS e2e TIMEOUT 300)
  endforeach()
endif()
