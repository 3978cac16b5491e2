// How every Beaver program sets up gRPC.
#pragma once

#include <grpcpp/channel.h>
#include <grpcpp/support/status.h>

#include <memory>
#include <string>
#include <string_view>

#include "common/address.h"
#include "common/clock.h"

namespace beaver {

inline constexpr std::string_view kDefaultControllerSocket = "/run/beaver/controller.sock";

// Each end of a member's stream pings this often and gives up after the timeout, so a silent
// member leaves the membership within their sum.
inline constexpr std::chrono::milliseconds kKeepaliveInterval = 1s;
inline constexpr std::chrono::milliseconds kKeepaliveTimeout = 2s;

inline constexpr int kMaxRequestBytes = 128 << 20;

// An error unless the user passed --insecure. `what` is the TCP address in question.
Status CheckPlaintextAllowed(bool insecure, std::string_view what);

// `target` is "unix:PATH" or "HOST:PORT".
std::shared_ptr<grpc::Channel> DialController(const std::string& target);
std::shared_ptr<grpc::Channel> DialController(const Endpoint& controller);

// Sends gRPC's own messages to the debug log, so that each failure is reported once, by us.
void QuietGrpc();

Status FromGrpc(const grpc::Status& status);
grpc::Status ToGrpc(const Status& status);

}  // namespace beaver
