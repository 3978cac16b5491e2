// How every Beaver program sets up gRPC.
#pragma once

#include <grpcpp/channel.h>
#include <grpcpp/support/status.h>

#include <memory>
#include <string>
#include <string_view>

#include "common/address.h"
#include "common/rpc/credentials.h"

namespace beaver {

inline constexpr std::string_view kDefaultControllerSocket = "/run/beaver/controller.sock";

// Each end of a member's stream pings this often and gives up after the timeout, so a silent
// member leaves the membership within their sum.
inline constexpr std::chrono::milliseconds kKeepaliveInterval = 1s;
inline constexpr std::chrono::milliseconds kKeepaliveTimeout = 2s;

inline constexpr int kMaxRequestBytes = 128 << 20;

inline constexpr size_t kMostControllers = 7;

// With no `credentials`, the channel is plain. The server's certificate must have `server_name`, or
// if that is empty, the host of `target`.
std::shared_ptr<grpc::Channel> Dial(const std::string& target, const Credentials* credentials,
                                    const std::string& server_name = "");

// `target` is "unix:PATH" or "HOST:PORT". A Unix socket takes no credentials.
std::shared_ptr<grpc::Channel> DialController(const std::string& target,
                                              const Credentials* credentials = nullptr);
std::shared_ptr<grpc::Channel> DialController(const Endpoint& controller,
                                              const Credentials* credentials);

// UNAVAILABLE from a controller that is one of several: another, or a later try, may succeed.
Status Failover(std::string_view why);
bool IsFailover(const Status& status);

// Why a server could not be reached, without the layers that gRPC puts around it.
std::string CauseOf(const Status& unavailable);

// Call it before any other use of gRPC. It sends gRPC's own messages to the debug log, so that each
// failure is reported once, by us.
void SetUpGrpc();

Status FromGrpc(const grpc::Status& status);
grpc::Status ToGrpc(const Status& status);

}  // namespace beaver
