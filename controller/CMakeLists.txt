find_package(SQLite3 REQUIRED)

# The protocol, with no socket, clock, thread or file in it.
beaver_library(beaver_controller_logic FOLDERS rounds fleet DEPS beaver_protocol)

beaver_library(beaver_controller_runtime FOLDERS store runtime cluster limits api SOURCES server.cc settings.cc
  DEPS beaver_controller_logic beaver_etcd beaver_limit_driver SQLite::SQLite3 gRPC::grpc++_reflection)

beaver_program(beaver-controller SOURCES main.cc DEPS beaver_controller_runtime CLI11::CLI11)

beaver_test(controller_test FOLDERS * DEPS beaver_controller_runtime)
