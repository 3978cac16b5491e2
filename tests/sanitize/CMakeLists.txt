# What the asan and tsan presets add to the programs. Any build knows the sources, for the linter.

function(beaver_sanitizer_objects target)
  add_library(${target} OBJECT EXCLUDE_FROM_ALL)
  beaver_configure(${target} ${ARGN})
endfunction()

beaver_sanitizer_objects(sanitizer_reports SOURCES reports.cc)
target_compile_definitions(sanitizer_reports PRIVATE BEAVER_BUILD="${PROJECT_BINARY_DIR}"
  BEAVER_SOURCE="${PROJECT_SOURCE_DIR}")
beaver_sanitizer_objects(tsan_grpc_edges SOURCES grpc_edges.cc DEPS gRPC::grpc++ absl::status absl::synchronization)
pkg_check_modules(DPDK REQUIRED IMPORTED_TARGET libdpdk)
beaver_sanitizer_objects(tsan_dpdk_edges SOURCES dpdk_edges.cc DEPS PkgConfig::DPDK)

set(daemons beaver-slb beaver-backend beaver-controller)
if(CMAKE_BUILD_TYPE MATCHES "^(Asan|Tsan)$")
  foreach(program ${daemons} beaver-redis bank)
    target_link_libraries(${program} PRIVATE sanitizer_reports)
  endforeach()
  add_custom_target(sanitized DEPENDS ${daemons} beaver-redis bank)
endif()

if(CMAKE_BUILD_TYPE STREQUAL Tsan)
  foreach(daemon ${daemons})
    target_link_libraries(${daemon} PRIVATE tsan_grpc_edges)
  endforeach()
  target_link_libraries(beaver-slb PRIVATE tsan_dpdk_edges)
  foreach(call rte_eal_remote_launch rte_eal_mp_wait_lcore rte_rcu_qsbr_synchronize rte_pktmbuf_pool_create)
    target_link_options(beaver-slb PRIVATE -Wl,--wrap=${call})
  endforeach()
  # DPDK's rings then use atomics, which TSan understands, in place of compiler barriers.
  target_compile_definitions(beaver_slb_packets PRIVATE RTE_USE_C11_MEM_MODEL)
  target_compile_options(beaver_slb_packets PRIVATE
    -fsanitize-ignorelist=${CMAKE_CURRENT_SOURCE_DIR}/tsan_ignorelist.txt)
endif()
