// Ownership and errors for libnl.
#pragma once

#include <netlink/cache.h>
#include <netlink/netlink.h>

#include <memory>
#include <vector>

#include "common/status.h"

namespace beaver::backend {

struct NetlinkDeleter {
  void operator()(nl_sock* socket) const { nl_socket_free(socket); }
  void operator()(nl_cache* cache) const { nl_cache_free(cache); }
  void operator()(nl_addr* address) const { nl_addr_put(address); }
  void operator()(void* object) const { nl_object_put(static_cast<nl_object*>(object)); }
};

template <typename T>
using Netlink = std::unique_ptr<T, NetlinkDeleter>;

inline Status NetlinkStatus(int result, std::string_view what) {
  return result >= 0 ? OkStatus() : Failure("{}: {}", what, nl_geterror(result));
}

inline StatusOr<Netlink<nl_sock>> OpenRouteSocket() {
  Netlink<nl_sock> socket(nl_socket_alloc());
  RETURN_IF_ERROR(NetlinkStatus(nl_connect(socket.get(), NETLINK_ROUTE), "cannot open netlink"));
  return socket;
}

// Everything of one kind that the kernel has. `fill` is a libnl call that allocates a cache.
template <typename Object, typename Fill>
StatusOr<std::vector<Netlink<Object>>> Dump(std::string_view what, Fill fill) {
  nl_cache* filled = nullptr;
  RETURN_IF_ERROR(NetlinkStatus(fill(&filled), fmt::format("cannot list the {}", what)));
  const Netlink<nl_cache> cache(filled);
  std::vector<Netlink<Object>> objects;
  for (nl_object* object = nl_cache_get_first(filled); object != nullptr;
       object = nl_cache_get_next(object)) {
    nl_object_get(object);
    objects.emplace_back(reinterpret_cast<Object*>(object));
  }
  return objects;
}

}  // namespace beaver::backend
