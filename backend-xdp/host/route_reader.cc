#include "backend-xdp/host/route_reader.h"

#include "backend-xdp/host/host_rules.h"

namespace beaver::backend {
namespace {

using Request = std::unique_ptr<nl_msg, decltype(&nlmsg_free)>;

Request NewRouteRequest(int flags, rtmsg header) {
  Request request(nlmsg_alloc_simple(RTM_GETROUTE, NLM_F_REQUEST | flags), nlmsg_free);
  nlmsg_append(request.get(), &header, sizeof header, NLMSG_ALIGNTO);
  return request;
}

bool IsWantedRoute(const nlmsghdr& message, uint32_t table, const RouteReader::Filter& wanted) {
  const auto* header = NetlinkHeader<rtmsg>(message);
  if (header == nullptr || (header->rtm_flags & RTM_F_CLONED) != 0) return false;
  const NetlinkAttributes attributes(message, sizeof(rtmsg));
  const IpAddress to = header->rtm_family == AF_INET
                           ? IpAddress::FromV4(ntohl(attributes.Number<uint32_t>(RTA_DST)))
                           : IpAddress(attributes.Number<IpAddress::Bytes>(RTA_DST));
  return attributes.Number<uint32_t>(RTA_TABLE) == table && wanted({to, header->rtm_dst_len});
}

Netlink<rtnl_route> ParseRoute(nlmsghdr& message) {
  rtnl_route* route = nullptr;
  return Netlink<rtnl_route>(rtnl_route_parse(&message, &route) == 0 ? route : nullptr);
}

}  // namespace

StatusOr<RouteReader> RouteReader::Open() {
  RouteReader reader;
  reader.requests_ = UniqueFd(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE));
  reader.events_ =
      UniqueFd(socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_ROUTE));
  const int on = 1;
  const sockaddr_nl groups{.nl_family = AF_NETLINK,
                           .nl_groups = RTMGRP_IPV4_ROUTE | RTMGRP_IPV6_ROUTE};
  if (setsockopt(reader.requests_.get(), SOL_NETLINK, NETLINK_GET_STRICT_CHK, &on, sizeof on) !=
          0 ||
      bind(reader.events_.get(), reinterpret_cast<const sockaddr*>(&groups), sizeof groups) != 0) {
    return ErrnoError("cannot follow the routes");
  }
  return reader;
}

// An answer that there is no such route, table or family is no error.
Status RouteReader::Ask(nl_msg* request, const std::function<void(nlmsghdr&)>& on_route) {
  const nlmsghdr& question = *nlmsg_hdr(request);
  if (send(requests_.get(), &question, question.nlmsg_len, 0) < 0)
    return ErrnoError("cannot read the routes");
  alignas(nlmsghdr) std::array<char, 32768> buffer;
  while (true) {
    auto size = static_cast<int>(
        TEMP_FAILURE_RETRY(recv(requests_.get(), buffer.data(), buffer.size(), 0)));
    if (size < 0) return ErrnoError("cannot read the routes");
    for (auto* message = reinterpret_cast<nlmsghdr*>(buffer.data()); nlmsg_ok(message, size) != 0;
         message = nlmsg_next(message, &size)) {
      if (message->nlmsg_type == RTM_NEWROUTE) {
        on_route(*message);
        if ((question.nlmsg_flags & NLM_F_DUMP) != 0) continue;
        return OkStatus();
      }
      const int* error = NetlinkHeader<int>(*message);
      const bool starved = error != nullptr && (*error == -ENOMEM || *error == -ENOBUFS);
      return starved ? SystemError(-*error, "cannot read the routes") : OkStatus();
    }
  }
}

StatusOr<Netlink<rtnl_route>> RouteReader::FindInMain(const IpAddress& to) {
  const Request request =
      NewRouteRequest(0, {.rtm_family = static_cast<uint8_t>(to.family()),
                          .rtm_dst_len = static_cast<uint8_t>(8 * to.wire().size()),
                          .rtm_flags = RTM_F_FIB_MATCH | (to.is_v4() ? RTM_F_LOOKUP_TABLE : 0U)});
  nla_put(request.get(), RTA_DST, static_cast<int>(to.wire().size()), to.wire().data());
  nla_put_u32(request.get(), RTA_MARK, kMainMark);
  Netlink<rtnl_route> route;
  RETURN_IF_ERROR(Ask(request.get(), [&](nlmsghdr& message) { route = ParseRoute(message); }));
  if (route && (rtnl_route_get_table(route.get()) != RT_TABLE_MAIN ||
                rtnl_route_get_type(route.get()) != RTN_UNICAST))
    route.reset();
  return route;
}

StatusOr<Routes> RouteReader::List(int family, uint32_t table, const Filter& wanted) {
  const Request request = NewRouteRequest(NLM_F_DUMP, {.rtm_family = static_cast<uint8_t>(family)});
  nla_put_u32(request.get(), RTA_TABLE, table);
  Routes routes;
  RETURN_IF_ERROR(Ask(request.get(), [&](nlmsghdr& message) {
    if (!IsWantedRoute(message, table, wanted) ||
        NetlinkHeader<rtmsg>(message)->rtm_family != family)
      return;
    if (Netlink<rtnl_route> route = ParseRoute(message)) routes.push_back(std::move(route));
  }));
  return routes;
}

bool RouteReader::TakeChange(const Filter& wanted) {
  constexpr int kMostEvents = 1024;
  bool changed = false;
  alignas(nlmsghdr) std::array<char, 8192> buffer;
  for (int i = 0; i < kMostEvents; ++i) {
    const auto size = static_cast<int>(recv(events_.get(), buffer.data(), buffer.size(), 0));
    if (size < 0 && errno != ENOBUFS) return changed;
    const auto& event = *reinterpret_cast<nlmsghdr*>(buffer.data());
    changed = changed || size < 0 || nlmsg_ok(&event, size) == 0 ||
              IsWantedRoute(event, RT_TABLE_MAIN, wanted);
  }
  return true;
}

}  // namespace beaver::backend
