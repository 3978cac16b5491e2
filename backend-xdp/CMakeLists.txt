pkg_check_modules(LIBBPF REQUIRED IMPORTED_TARGET libbpf)
pkg_check_modules(NETFILTER REQUIRED IMPORTED_TARGET libmnl libnetfilter_queue libnftnl)
pkg_check_modules(HIREDIS REQUIRED IMPORTED_TARGET hiredis)
find_package(OpenSSL REQUIRED)
find_program(BPF_CLANG clang REQUIRED)
find_program(BPFTOOL bpftool PATHS /usr/sbin REQUIRED)

set(skeleton ${PROJECT_BINARY_DIR}/generated/beaver.skel.h)
add_custom_command(
  OUTPUT ${skeleton}
  COMMAND ${BPF_CLANG} -target bpf -mcpu=v3 -O2 -g -Wall -Werror -I${PROJECT_SOURCE_DIR}
          -I/usr/include/${CMAKE_LIBRARY_ARCHITECTURE} -MD -MF beaver.bpf.d -MT ${skeleton}
          -c ${CMAKE_CURRENT_SOURCE_DIR}/bpf/beaver.bpf.c -o beaver.bpf.o
  COMMAND ${BPFTOOL} gen skeleton beaver.bpf.o name beaver_bpf > ${skeleton}
  DEPENDS bpf/beaver.bpf.c
  DEPFILE beaver.bpf.d)

# The protocol, with no socket, clock or thread in it.
beaver_library(beaver_backend_logic FOLDERS protocol DEPS beaver_protocol)

beaver_library(beaver_backend
  FOLDERS health config datapath devices host hold recorders recorders/* agent SOURCES ${skeleton}
  DEPS beaver_backend_logic beaver_limit_driver beaver_redis_recipe beaver_shipping OpenSSL::SSL PkgConfig::LIBBPF PkgConfig::LIBNL PkgConfig::NETFILTER)
# These bring in system headers that clash with those of the others.
set_source_files_properties(
  health/health_probe.cc hold/local_traffic.cc hold/packet_queue.cc hold/queue_rule.cc
  hold/socket_owner.cc host/connection_count.cc host/tcp_sockets.cc recorders/command/descriptor_wait.cc
  PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

beaver_program(beaver-backend SOURCES main.cc DEPS beaver_backend CLI11::CLI11)

beaver_library(beaver_redis_recipe FOLDERS recipes/redis EXCEPT recipes/redis/main.cc
  DEPS beaver_common OpenSSL::SSL PkgConfig::HIREDIS)
beaver_program(beaver-redis SOURCES recipes/redis/main.cc DEPS beaver_redis_recipe CLI11::CLI11)
configure_file(recipes/beaver-postgres ${CMAKE_RUNTIME_OUTPUT_DIRECTORY}/beaver-postgres COPYONLY)

add_subdirectory(libbeaver)

beaver_test(redis_recipe_test FOLDERS recipes/redis DEPS beaver_redis_recipe)
beaver_test(backend_test LABEL bpf FOLDERS * recorders/log EXCEPT libbeaver/library_test.cc DEPS beaver_backend)
