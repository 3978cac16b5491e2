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
beaver_library(beaver_backend_logic SOURCES protocol/cut_machine.cc DEPS beaver_proto)

beaver_library(beaver_backend
  SOURCES agent/agent.cc recorders/app/app_counters.cc recorders/app/app_recorders.cc devices/attachments.cc recorders/command/child.cc recorders/command/command_recorders.cc
          recorders/command/command_save.cc datapath/datapath.cc devices/device_stack.cc agent/echo_server.cc devices/egress_hook.cc
          health/health_checker.cc health/health_probe.cc host/host.cc host/host_findings.cc devices/host_journal.cc
          host/host_network.cc config/host_plan.cc host/host_routes.cc host/interface_watch.cc recorders/kernel/kernel_recorder.cc
          datapath/libbpf_log.cc devices/links.cc hold/local_traffic.cc devices/nic_tuning.cc hold/packet_hold.cc datapath/plan_maps.cc hold/queue_rule.cc
          recorders/recorders.cc config/settings.cc hold/socket_owner.cc recorders/state_sender.cc devices/tc_filters.cc devices/tcx.cc devices/xdp_hook.cc
          ${skeleton}
  DEPS beaver_backend_logic beaver_member PkgConfig::LIBBPF PkgConfig::LIBNL PkgConfig::NETFILTER)
# These bring in kernel headers that clash with those of the others.
set_source_files_properties(hold/local_traffic.cc hold/packet_hold.cc hold/queue_rule.cc hold/socket_owner.cc
  PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

beaver_program(beaver-backend SOURCES main.cc DEPS beaver_backend CLI11::CLI11)
beaver_program(beaver-redis SOURCES recipes/redis.cc DEPS beaver_common CLI11::CLI11 PkgConfig::HIREDIS)

add_subdirectory(libbeaver)

beaver_test(backend_test LABEL bpf
  SOURCES datapath/datapath_test.cc devices/device_stack_test.cc datapath/frame_test.cc health/health_test.cc hold/local_traffic_test.cc
          datapath/nat_test.cc devices/nic_tuning_test.cc
  DEPS beaver_backend)
