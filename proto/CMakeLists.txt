beaver_protos(beaver_generated ${CMAKE_CURRENT_SOURCE_DIR}
  beaver/v1/services beaver/v1/diagnosis beaver/v1/snapshot
  beaver/v1/restore beaver/v1/admin beaver/v1/membership beaver/v1/peer
  beaver/v1/limits beaver/v1/gossip beaver/v1/standby beaver/v1/shipping)

beaver_library(beaver_wire FOLDERS wire DEPS beaver_common)
