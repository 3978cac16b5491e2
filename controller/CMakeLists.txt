find_package(SQLite3 REQUIRED)

# The protocol, with no socket, clock, thread or file in it.
beaver_library(beaver_controller_logic
  SOURCES clock_model.cc config_diff.cc fleet.cc fleet_status.cc group.cc id_allocator.cc
          in_flight.cc leavers.cc member.cc pool.cc recorder_choice.cc request.cc round.cc
          series.cc timekeeper.cc verdict.cc verdicts.cc
  DEPS beaver_proto)

beaver_protos(beaver_etcd_api ${PROJECT_SOURCE_DIR} controller/etcd/api)

beaver_library(beaver_controller_runtime
  SOURCES admin_front.cc admin_service.cc admin_streams.cc configuration.cc etcd/client.cc
          etcd/election.cc etcd/shared_store.cc etcd/succession.cc fleet_metrics.cc gate.cc hub.cc
          membership_service.cc peers.cc
          retention.cc server.cc settings.cc sqlite.cc state_file.cc store.cc subscription.cc
  DEPS beaver_controller_logic beaver_service beaver_etcd_api SQLite::SQLite3
       gRPC::grpc++_reflection)

beaver_program(beaver-controller SOURCES main.cc DEPS beaver_controller_runtime CLI11::CLI11)

beaver_test(controller_test
  SOURCES arming_test.cc clock_model_test.cc config_diff_test.cc fleet_test.cc pool_test.cc
          recorder_choice_test.cc store_test.cc
  DEPS beaver_controller_runtime)
