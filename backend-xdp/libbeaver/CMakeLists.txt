include(CMakePackageConfigHelpers)

set(sources agent_link.cc api.cc fork_watch.cc guard.cc handlers.cc counter_set.cc writer.cc
  log_requests.cc record_log.cc)

add_library(beaver SHARED)
beaver_configure(beaver SOURCES ${sources})
add_library(Beaver::beaver ALIAS beaver)
target_include_directories(beaver PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
# nodelete: threads that have used the library call into it as they exit.
target_link_options(beaver PRIVATE
  -Wl,--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map -Wl,-z,nodelete)
set_target_properties(beaver PROPERTIES
  VERSION ${PROJECT_VERSION} SOVERSION 0 CXX_VISIBILITY_PRESET hidden
  LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)

file(RELATIVE_PATH pc_to_prefix /${CMAKE_INSTALL_LIBDIR}/pkgconfig /)
configure_file(beaver.pc.in beaver.pc @ONLY)
write_basic_package_version_file(BeaverConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
set(cmake_folder ${CMAKE_INSTALL_LIBDIR}/cmake/Beaver)
install(TARGETS beaver EXPORT Beaver COMPONENT libbeaver)
install(DIRECTORY include/beaver TYPE INCLUDE COMPONENT libbeaver)
install(EXPORT Beaver NAMESPACE Beaver:: FILE BeaverConfig.cmake DESTINATION ${cmake_folder}
  COMPONENT libbeaver)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/BeaverConfigVersion.cmake DESTINATION ${cmake_folder}
  COMPONENT libbeaver)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/beaver.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig
  COMPONENT libbeaver)

beaver_test(libbeaver_test SOURCES library_test.cc DEPS beaver)

# The same tests, with the library compiled in under ThreadSanitizer.
beaver_test(libbeaver_tsan_test PREFIX Tsan. SOURCES library_test.cc ${sources})
if(BUILD_TESTING)
  target_include_directories(libbeaver_tsan_test PRIVATE include)
  target_compile_options(libbeaver_tsan_test PRIVATE -fsanitize=thread -g1)
  target_link_options(libbeaver_tsan_test PRIVATE -fsanitize=thread)
  # ThreadSanitizer cannot start under the wider address randomization of recent kernels.
  set_target_properties(libbeaver_tsan_test PROPERTIES EXPORT_COMPILE_COMMANDS OFF
    CROSSCOMPILING_EMULATOR "setarch;--addr-no-randomize")
endif()
