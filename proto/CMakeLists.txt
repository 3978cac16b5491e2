find_package(OpenSSL REQUIRED)
pkg_check_modules(ZSTD REQUIRED IMPORTED_TARGET libzstd)

set(generated_root ${PROJECT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated_root})
set(protos services diagnosis snapshot admin membership)
list(TRANSFORM protos PREPEND beaver/v1/)
list(TRANSFORM protos APPEND .proto OUTPUT_VARIABLE proto_files)
list(TRANSFORM protos PREPEND ${generated_root}/ OUTPUT_VARIABLE stems)
list(TRANSFORM stems APPEND .pb.cc OUTPUT_VARIABLE message_sources)
list(TRANSFORM stems APPEND .grpc.pb.cc OUTPUT_VARIABLE rpc_sources)
list(TRANSFORM stems APPEND .pb.h OUTPUT_VARIABLE message_headers)
list(TRANSFORM stems APPEND .grpc.pb.h OUTPUT_VARIABLE rpc_headers)

add_custom_command(
  OUTPUT ${message_sources} ${rpc_sources} ${message_headers} ${rpc_headers}
  COMMAND protobuf::protoc -I . --cpp_out=${generated_root} --grpc_out=${generated_root}
          --plugin=protoc-gen-grpc=$<TARGET_FILE:gRPC::grpc_cpp_plugin> ${proto_files}
  DEPENDS ${proto_files}
  WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR})

add_library(beaver_generated STATIC ${message_sources} ${rpc_sources})
set_source_files_properties(${message_sources} PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
target_include_directories(beaver_generated SYSTEM PUBLIC ${generated_root})
target_compile_options(beaver_generated PRIVATE $<IF:$<CONFIG:Fuzz>,-fno-sanitize=all,-O1>)
target_link_libraries(beaver_generated PUBLIC protobuf::libprotobuf gRPC::grpc++)

beaver_library(beaver_proto
  SOURCES datagram.cc health_checks.cc names.cc rpc.cc services_file.cc services_format.cc
          state_codec.cc traffic_steps.cc
  DEPS beaver_common beaver_generated OpenSSL::Crypto PkgConfig::ZSTD)

# Apart, so that beaverctl need not load the libraries of the metrics server.
beaver_library(beaver_member
  SOURCES last_good.cc member_session.cc member_settings.cc
  DEPS beaver_proto beaver_metrics)

beaver_test(proto_test
  SOURCES datagram_test.cc last_good_test.cc services_file_test.cc state_codec_test.cc
          traffic_steps_test.cc
  DEPS beaver_member)
