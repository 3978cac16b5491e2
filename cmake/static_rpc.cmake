# Loading gRPC, Protobuf and Abseil as 50 shared libraries takes as long as a snapshot does. So a
# short-lived program carries them within itself. OpenSSL stays shared.

option(BEAVER_STATIC_RPC "Link gRPC into beaverctl, for a quicker start" ON)

# Call it before the target links anything else, with those of our libraries that it uses.
function(beaver_link_static_rpc target)
  if(NOT BEAVER_STATIC_RPC)
    return()
  endif()
  find_library(GRPC_ARCHIVE libgrpc.a REQUIRED)
  cmake_path(GET GRPC_ARCHIVE PARENT_PATH folder)
  file(GLOB archives ${folder}/libabsl_*.a)
  foreach(name grpc++ grpc gpr upb address_sorting protobuf)
    list(APPEND archives ${folder}/lib${name}.a)
  endforeach()
  foreach(library ${ARGN})
    list(APPEND archives $<TARGET_FILE:${library}>)
  endforeach()
  target_link_libraries(${target} PRIVATE
    -Wl,--gc-sections -Wl,--start-group ${archives} -Wl,--end-group re2 cares ssl crypto z)
endfunction()
