pkg_check_modules(LIBBPF REQUIRED IMPORTED_TARGET libbpf)
pkg_check_modules(NETFILTER REQUIRED IMPORTED_TARGET libmnl libnetfilter_queue libnftnl)
pkg_check_modules(HIREDIS REQUIRED IMPORTED_TARGET hiredis)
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
beaver_library(beaver_backend_logic SOURCES cut_machine.cc DEPS beaver_proto)

beaver_library(beaver_backend
  SOURCES agent.cc app_counters.cc app_recorders.cc attachments.cc child.cc command_recorders.cc
          command_save.cc datapath.cc device_stack.cc echo_server.cc egress_hook.cc
          health_checker.cc health_probe.cc host.cc host_findings.cc host_journal.cc
          host_network.cc host_plan.cc host_routes.cc interface_watch.cc kernel_recorder.cc
          libbpf_log.cc links.cc local_traffic.cc nic_tuning.cc packet_hold.cc plan_maps.cc queue_rule.cc
          recorders.cc settings.cc socket_owner.cc state_sender.cc tc_filters.cc tcx.cc xdp_hook.cc
          ${skeleton}
  DEPS beaver_backend_logic beaver_member PkgConfig::LIBBPF PkgConfig::LIBNL PkgConfig::NETFILTER)
# These bring in kernel headers that clash with those of the others.
set_source_files_properties(local_traffic.cc packet_hold.cc queue_rule.cc socket_owner.cc
  PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

beaver_program(beaver-backend SOURCES main.cc DEPS beaver_backend CLI11::CLI11)
beaver_program(beaver-redis SOURCES recipes/redis.cc DEPS beaver_common CLI11::CLI11 PkgConfig::HIREDIS)

add_subdirectory(libbeaver)

beaver_test(backend_test LABEL bpf
  SOURCES datapath_test.cc device_stack_test.cc frame_test.cc health_test.cc local_traffic_test.cc
          nat_test.cc nic_tuning_test.cc
  DEPS beaver_backend)
