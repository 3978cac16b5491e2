// Ownership and errors for libnl.
#pragma once

#include <netlink/cache.h>
#include <netlink/netlink.h>

#include <cstring>
#include <memory>
#include <vector>

#include "common/address.h"
#include "common/status.h"

namespace beaver {

struct NetlinkDeleter {
  void operator()(nl_sock* socket) const { nl_socket_free(socket); }
  void operator()(nl_cache* cache) const { nl_cache_free(cache); }
  void operator()(nl_cb* callbacks) const { nl_cb_put(callbacks); }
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

// Null if the message is too short to have one.
template <typename Header>
const Header* NetlinkHeader(const nlmsghdr& message) {
  return nlmsg_valid_hdr(&message, sizeof(Header)) != 0
             ? static_cast<const Header*>(nlmsg_data(&message))
             : nullptr;
}

// For what libnl has no object for. An attribute that is missing reads as zero, or as empty.
class NetlinkAttributes {
 public:
  NetlinkAttributes(const nlmsghdr& message, int header_size)
      : first_(nlmsg_attrdata(&message, header_size)),
        size_(nlmsg_attrlen(&message, header_size)) {}

  bool Has(int type) const { return Find(type) != nullptr; }

  template <typename T>
  T Number(int type) const {
    T value{};
    nla_memcpy(&value, Find(type), sizeof value);
    return value;
  }

  std::string Text(int type) const {
    const nlattr* found = Find(type);
    if (found == nullptr) return "";
    return {nla_get_string(found), strnlen(nla_get_string(found), nla_len(found))};
  }

  NetlinkAttributes Nested(int type) const {
    const nlattr* found = Find(type);
    if (found == nullptr) return {};
    NetlinkAttributes nested;
    nested.first_ = static_cast<const nlattr*>(nla_data(found));
    nested.size_ = nla_len(found);
    return nested;
  }

 private:
  NetlinkAttributes() = default;
  const nlattr* Find(int type) const { return nla_find(first_, size_, type); }

  const nlattr* first_ = nullptr;
  int size_ = 0;
};

// Asks for all of one kind, and has `add(message, result)` gather the answers. It starts again if
// the kernel's list changed meanwhile.
template <typename Result, typename Header, typename Add>
StatusOr<Result> DumpMessages(nl_sock* socket, std::string_view what, int type, Header header,
                              Add add) {
  constexpr int kTries = 10;
  std::pair<Result, Add&> gathering{{}, add};
  const auto on_message = [](nl_msg* message, void* context) -> int {
    auto& [result, add_to] = *static_cast<decltype(gathering)*>(context);
    add_to(*nlmsg_hdr(message), result);
    return NL_OK;
  };
  const Netlink<nl_cb> callbacks(nl_cb_alloc(NL_CB_DEFAULT));
  nl_cb_set(callbacks.get(), NL_CB_VALID, NL_CB_CUSTOM, on_message, &gathering);
  int error = -NLE_DUMP_INTR;
  for (int i = 0; i < kTries && error == -NLE_DUMP_INTR; ++i) {
    gathering.first = {};
    error = nl_send_simple(socket, type, NLM_F_DUMP, &header, sizeof header);
    if (error >= 0) error = nl_recvmsgs(socket, callbacks.get());
  }
  RETURN_IF_ERROR(NetlinkStatus(error, fmt::format("cannot list the {}", what)));
  return std::move(gathering.first);
}

}  // namespace beaver
