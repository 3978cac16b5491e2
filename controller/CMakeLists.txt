find_package(SQLite3 REQUIRED)

# The protocol, with no socket, clock, thread or file in it.
beaver_library(beaver_controller_logic
  SOURCES rounds/clock_model.cc fleet/config_diff.cc fleet/fleet.cc fleet/fleet_status.cc fleet/group.cc rounds/id_allocator.cc
          rounds/in_flight.cc fleet/retiring_backends.cc rounds/member.cc fleet/pool.cc rounds/recorder_choice.cc rounds/request.cc rounds/round.cc
          rounds/round_scheduler.cc rounds/timekeeper.cc rounds/acceptance_rules.cc rounds/judged_run.cc
  DEPS beaver_proto)

beaver_protos(beaver_etcd_api ${PROJECT_SOURCE_DIR} common/etcd/api)

beaver_library(beaver_controller_runtime
  SOURCES api/admin_front.cc api/admin_service.cc api/admin_streams.cc runtime/configuration.cc ../common/etcd/client.cc
          cluster/election.cc cluster/shared_store.cc cluster/leadership_driver.cc runtime/fleet_metrics.cc api/authorization.cc runtime/fleet_driver.cc
          api/membership_service.cc api/peers.cc
          store/retention.cc server.cc settings.cc store/sqlite.cc store/state_file.cc store/store.cc runtime/subscription.cc
  DEPS beaver_controller_logic beaver_service beaver_etcd_api SQLite::SQLite3
       gRPC::grpc++_reflection)

beaver_program(beaver-controller SOURCES main.cc DEPS beaver_controller_runtime CLI11::CLI11)

beaver_test(controller_test
  SOURCES fleet/arming_test.cc rounds/clock_model_test.cc fleet/config_diff_test.cc fleet/fleet_test.cc fleet/pool_test.cc
          fleet/recorder_choice_test.cc store/store_test.cc
  DEPS beaver_controller_runtime)
