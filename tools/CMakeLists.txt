beaver_library(beaver_client SOURCES client/admin_client.cc client/calibrate.cc client/pki.cc
  DEPS beaver_proto)

beaver_program(beaverctl
  SOURCES beaverctl/commands.cc beaverctl/counter_state.cc beaverctl/doctor.cc beaverctl/export.cc
          beaverctl/json.cc beaverctl/main.cc beaverctl/pki_command.cc
          beaverctl/render_diagnosis.cc beaverctl/render_snapshot.cc
          beaverctl/render_status.cc beaverctl/render_watch.cc beaverctl/report.cc
          beaverctl/report_page.cc beaverctl/round_arguments.cc beaverctl/table.cc
  DEPS CLI11::CLI11 nlohmann_json::nlohmann_json)
beaver_link_static_rpc(beaverctl beaver_client beaver_proto beaver_generated beaver_common)
target_link_libraries(beaverctl PRIVATE beaver_client)

beaver_library(beaver_lab
  SOURCES lab/bird.cc lab/certificates.cc lab/delay_line.cc lab/lab.cc lab/namespaces.cc
          lab/network.cc lab/process.cc lab/programs.cc lab/readiness.cc lab/spec.cc
  DEPS beaver_client)

beaver_program(beaver-lab SOURCES lab/main.cc DEPS beaver_lab CLI11::CLI11)

add_subdirectory(examples)
