// The host's TCP connections, through the kernel's socket diagnostics.
#pragma once

#include <functional>

#include "common/address.h"

namespace beaver::backend {

struct TcpSocket {
  Endpoint local;
  Endpoint remote;
  bool closed_by_owner;  // And all that it sent has arrived.
};

// These pass over those that listen or have ended.
Status VisitTcpSockets(const std::function<void(const TcpSocket&)>& visit);
Status ResetTcpSockets(const std::function<bool(const TcpSocket&)>& choose);

}  // namespace beaver::backend
