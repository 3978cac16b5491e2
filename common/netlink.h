// Ownership and errors for libnl.
#pragma once

#include <netlink/cache.h>
#include <netlink/netlink.h>

#include <memory>
#include <vector>

#include "common/address.h"
#include "common/status.h"

namespace beaver {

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

inline Netlink<nl_addr> ToNetlink(const IpAddress& address) {
  return Netlink<nl_addr>(
      nl_addr_build(address.family(), address.wire().data(), address.wire().size()));
}

// The default route's destination has no bytes.
inline Prefix FromNetlink(const nl_addr* address, int family) {
  if (address == nullptr || nl_addr_get_len(address) != (family == AF_INET ? 4 : 16)) {
    return {family == AF_INET ? IpAddress::FromV4(0) : IpAddress(), 0};
  }
  const auto* bytes = static_cast<const uint8_t*>(nl_addr_get_binary_addr(address));
  return {IpAddress::FromWire({bytes, nl_addr_get_len(address)}),
          static_cast<int>(nl_addr_get_prefixlen(address))};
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

}  // namespace beaver
