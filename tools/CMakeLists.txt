beaver_library(beaver_client SOURCES client/admin_client.cc client/calibrate.cc client/pki.cc
  DEPS beaver_protocol)

beaver_program(beaverctl
  FOLDERS beaverctl
  DEPS CLI11::CLI11 nlohmann_json::nlohmann_json)
beaver_link_static_rpc(beaverctl beaver_client beaver_protocol beaver_wire beaver_generated beaver_common)
# Only its tar code, as the shared library would bring a dozen more to load.
find_library(ARCHIVE_LIBRARY libarchive.a REQUIRED)
target_link_libraries(beaverctl PRIVATE beaver_client ${ARCHIVE_LIBRARY})

beaver_library(beaver_lab
  FOLDERS lab EXCEPT lab/main.cc
  DEPS beaver_client)

beaver_program(beaver-lab SOURCES lab/main.cc DEPS CLI11::CLI11)
beaver_link_static_rpc(beaver-lab beaver_lab beaver_client beaver_protocol beaver_wire beaver_generated beaver_common)
target_link_libraries(beaver-lab PRIVATE beaver_lab)

add_subdirectory(examples)
