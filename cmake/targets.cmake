# The kinds of target in this tree. All but beaver_protos take SOURCES, FOLDERS and DEPS. FOLDERS
# are patterns, and stand for the sources in them: a test takes each *_test.cc, and any other target
# the rest. EXCEPT takes some out again.

if(BUILD_TESTING)
  find_package(GTest CONFIG REQUIRED)
  include(GoogleTest)
endif()

function(beaver_configure target)
  cmake_parse_arguments(ARG "" "" "SOURCES;FOLDERS;EXCEPT;DEPS" ${ARGN})
  foreach(folder ${ARG_FOLDERS})
    file(GLOB found CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} ${folder}/*.cc)
    if(target MATCHES "_test$")
      list(FILTER found INCLUDE REGEX "_test.cc$")
    else()
      list(FILTER found EXCLUDE REGEX "_test.cc$")
    endif()
    list(REMOVE_ITEM found "" ${ARG_EXCEPT})
    list(APPEND ARG_SOURCES ${found})
  endforeach()
  target_sources(${target} PRIVATE ${ARG_SOURCES})
  target_link_libraries(${target} PUBLIC ${ARG_DEPS})
  target_include_directories(${target} PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}>)
  target_compile_definitions(${target} PRIVATE BEAVER_VERSION="${PROJECT_VERSION}")
  target_compile_options(${target} PRIVATE
    -Wall -Wextra -Wno-missing-field-initializers $<$<BOOL:${BEAVER_WERROR}>:-Werror>
    # GCC 12 sees overlapping copies in std::string that are not there, and takes the files of a
    # unity build for headers.
    $<$<CXX_COMPILER_ID:GNU>:-Wno-restrict -Wno-subobject-linkage>)
endfunction()

function(beaver_library target)
  add_library(${target} STATIC)
  beaver_configure(${target} ${ARGN})
endfunction()

function(beaver_program target)
  add_executable(${target})
  beaver_configure(${target} ${ARGN})
  target_link_options(${target} PRIVATE -Wl,--as-needed)
endfunction()

# The code for .proto files, which are named from `root` and without their ending.
function(beaver_protos target root)
  set(generated_root ${PROJECT_BINARY_DIR}/generated)
  file(MAKE_DIRECTORY ${generated_root})
  list(TRANSFORM ARGN APPEND .proto OUTPUT_VARIABLE files)
  list(TRANSFORM files PREPEND ${root}/ OUTPUT_VARIABLE inputs)
  list(TRANSFORM ARGN PREPEND ${generated_root}/ OUTPUT_VARIABLE stems)
  list(TRANSFORM stems APPEND .pb.cc OUTPUT_VARIABLE message_sources)
  list(TRANSFORM stems APPEND .grpc.pb.cc OUTPUT_VARIABLE rpc_sources)
  list(TRANSFORM stems APPEND .pb.h OUTPUT_VARIABLE message_headers)
  list(TRANSFORM stems APPEND .grpc.pb.h OUTPUT_VARIABLE rpc_headers)
  add_custom_command(
    OUTPUT ${message_sources} ${rpc_sources} ${message_headers} ${rpc_headers}
    COMMAND protobuf::protoc -I . --cpp_out=${generated_root} --grpc_out=${generated_root}
            --plugin=protoc-gen-grpc=$<TARGET_FILE:gRPC::grpc_cpp_plugin> ${files}
    DEPENDS ${inputs}
    WORKING_DIRECTORY ${root})

  add_library(${target} STATIC ${message_sources} ${rpc_sources})
  set_source_files_properties(${message_sources} PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
  target_include_directories(${target} SYSTEM PUBLIC ${generated_root})
  target_compile_options(${target} PRIVATE $<IF:$<CONFIG:Fuzz>,-fno-sanitize=all,-O1>)
  target_link_libraries(${target} PUBLIC protobuf::libprotobuf gRPC::grpc++)
endfunction()

# LABEL is "unit" (the default), "bpf" or "e2e"; the last two need root. PREFIX goes before
# each test's name. Tests run side by side, but for those that match a pattern in ALONE,
# which comes last.
function(beaver_test target)
  if(NOT BUILD_TESTING)
    return()
  endif()
  cmake_parse_arguments(ARG "" "LABEL;PREFIX" "ALONE" ${ARGN})
  if(NOT ARG_LABEL)
    set(ARG_LABEL unit)
  endif()
  beaver_program(${target} ${ARG_UNPARSED_ARGUMENTS})
  target_link_libraries(${target} PRIVATE beaver_test_support GTest::gmock_main)
  target_compile_options(${target} PRIVATE -O0)
  set_target_properties(${target} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/test-bin)
  if(ARG_LABEL STREQUAL e2e)  # CTest runs the program through this.
    set_target_properties(${target} PROPERTIES CROSSCOMPILING_EMULATOR ${PROJECT_SOURCE_DIR}/tests/isolate)
  endif()
  set(discovery DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES TEST_PREFIX "${ARG_PREFIX}"
    PROPERTIES LABELS ${ARG_LABEL} TIMEOUT 600)
  list(JOIN ARG_ALONE ":" alone)
  gtest_discover_tests(${target} TEST_FILTER "*-${alone}" ${discovery})
  if(alone)
    gtest_discover_tests(${target} TEST_FILTER "${alone}" ${discovery} RUN_SERIAL ON)
  endif()
endfunction()
