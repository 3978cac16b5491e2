#pragma once

#include <grpcpp/grpcpp.h>

#include "common/rpc/rpc.h"

namespace beaver::controller {

// Ends a call with a result or its error.
template <typename Response>
grpc::Status Respond(StatusOr<Response> result, Response* response) {
  if (!result.ok()) return ToGrpc(result.status());
  *response = *std::move(result);
  return grpc::Status::OK;
}

}  // namespace beaver::controller
