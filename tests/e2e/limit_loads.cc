#include "tests/e2e/limit_loads.h"

#include <fmt/ranges.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>

#include <numeric>

#include "common/model/services_file.h"
#include "tests/e2e/sockets.h"
#include "tests/support/matchers.h"
#include "tools/client/admin_client.h"

namespace beaver::test {
namespace {

IpAddress VipThrough(int slb) {
  return Must(IpAddress::Parse(fmt::format("203.0.113.{}", 100 + slb)));
}

void AddLoadServices(const lab::Lab& lab, v1::Group& group) {
  const auto add = [&](const std::string& vip, v1::Protocol protocol, int port) {
    v1::Service* service = group.add_services();
    service->set_vip(vip);
    service->set_protocol(protocol);
    service->set_port(port);
    return service;
  };
  for (const lab::Host& slb : lab.spec().Hosts(lab::Host::Kind::kSlb)) {
    const std::string vip = VipThrough(slb.index).ToString();
    add(vip, v1::PROTOCOL_UDP, PacketLoad::kPort);
    Must(lab::RunChecked(Must(lab.CommandOn(
        "router", {"ip", "route", "replace", vip, "via", slb.Address(lab::kSlbNet)}))));
  }
  for (const lab::Host& backend : lab.spec().Hosts(lab::Host::Kind::kBackend))
    add(lab::kVip, v1::PROTOCOL_TCP, DownloadLoad::kFirstPort + backend.index)
        ->add_backends(backend.Name());
}

}  // namespace

void SetLimits(const lab::Lab& lab, const std::vector<std::string>& limits) {
  const AdminClient admin(lab.ControllerTarget());
  v1::Services services = Must(admin.GetConfig());
  v1::Group& group = *services.mutable_groups(0);
  if (std::ranges::count(group.services(), PacketLoad::kPort, &v1::Service::port) == 0)
    AddLoadServices(lab, group);
  group.clear_limits();
  v1::ApplyConfigRequest request;
  request.set_yaml(FormatServices(services));
  if (!limits.empty())
    *request.mutable_yaml() += fmt::format("    limits: [{{{}}}]\n", fmt::join(limits, "}, {"));
  Must(admin.ApplyConfig(request));
}

std::string ViewsOf(const lab::Lab& lab, bool backends) {
  std::map<std::string, v1::LimiterStatus> limiters;
  for (const lab::Host& host : lab.spec().Hosts(lab::Host::Kind::kController)) {
    if (lab.Processes(host).empty()) continue;
    const AdminClient admin("unix:" + (lab.spec().Folder(host) / "controller.sock").native());
    const v1::FleetLimits limits = admin.GetLimits().value_or(v1::FleetLimits());
    for (const v1::TeamStatus& team : limits.teams()) {
      for (const v1::LimiterStatus& limiter : team.limiters()) {
        if (team.backends() == backends) limiters[limiter.name()] = limiter;
      }
    }
  }
  std::map<std::string, std::vector<std::string>> views;
  for (const auto& [name, limiter] : limiters) views[limiter.view()].push_back(name);
  std::set<std::string> parts;
  for (const auto& [view, names] : views) {
    const bool whole = view.empty() || limiters[names.front()].view_size() == names.size();
    parts.insert(fmt::format("{}{}{}", view.empty() ? "panic " : "", fmt::join(names, " "),
                             whole ? "" : " and more"));
  }
  return fmt::format("{}", fmt::join(parts, " | "));
}

PacketLoad::PacketLoad(const lab::Lab& lab, const Options& options)
    : options_(options), client_(OpenSocket(lab, "client", SOCK_DGRAM)) {
  for (const lab::Host& backend : lab.spec().Hosts(lab::Host::Kind::kBackend)) {
    receivers_.push_back(
        Bound(OpenSocket(lab, backend.Name(), SOCK_DGRAM), {IpAddress::FromV4(0), kPort}));
    const int room = 8 << 20;
    setsockopt(receivers_.back().get(), SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room);
  }
  sender_ = std::jthread(std::bind_front(&PacketLoad::Send, this));
  receiver_ = std::jthread(std::bind_front(&PacketLoad::Receive, this));
}

void PacketLoad::SetRates(const std::vector<double>& by_slb) {
  const absl::MutexLock lock(&mutex_);
  rates_ = by_slb;
}

// After a stall it does not catch up, as that burst would be the machine's and not the load's.
void PacketLoad::Send(const std::stop_token& stop) {
  std::vector<double> owed(lab::kMaxSlbs);
  for (auto last = SteadyClock::now(); !stop.stop_requested(); std::this_thread::sleep_for(1ms)) {
    const auto now = SteadyClock::now();
    const std::chrono::duration<double> passed =
        std::min<Nanos>(now - std::exchange(last, now), 20ms);
    absl::ReleasableMutexLock lock(&mutex_);
    const std::vector<double> rates = rates_;
    lock.Release();
    for (size_t slb = 0; slb < rates.size(); ++slb) {
      const sockaddr_storage to = Endpoint{VipThrough(slb), kPort}.ToSockaddr();
      const std::string payload(options_.size, static_cast<char>(slb));
      for (owed[slb] += rates[slb] * passed.count(); owed[slb] >= 1; --owed[slb], ++sent_) {
        sendto(client_.get(), payload.data(), payload.size(), 0,
               reinterpret_cast<const sockaddr*>(&to), sizeof to);
      }
    }
  }
}

void PacketLoad::Receive(const std::stop_token& stop) {
  std::vector<pollfd> sockets = {{client_.get(), POLLIN}};
  for (const UniqueFd& receiver : receivers_) sockets.push_back({receiver.get(), POLLIN});
  std::string datagram(65536, '\0');
  while (!stop.stop_requested()) {
    poll(sockets.data(), sockets.size(), 20);
    for (const pollfd& ready : sockets) {
      sockaddr_storage from{};
      auto* address = reinterpret_cast<sockaddr*>(&from);
      socklen_t size = sizeof from;
      const ssize_t length =
          ready.revents == 0
              ? 0
              : recvfrom(ready.fd, datagram.data(), datagram.size(), MSG_DONTWAIT, address, &size);
      if (length <= 0) continue;
      if (options_.replies && &ready != &sockets.front()) {
        sendto(ready.fd, datagram.data(), length, MSG_DONTWAIT, address, size);
        continue;
      }
      timespec stamp{};
      const bool stamped = ioctl(ready.fd, SIOCGSTAMPNS, &stamp) == 0;
      const absl::MutexLock lock(&mutex_);
      arrivals_.emplace(stamped ? WallTime(FromTimespec(stamp)) : WallNow(), datagram.front());
    }
  }
}

uint64_t PacketLoad::received() const {
  const absl::MutexLock lock(&mutex_);
  return arrivals_.size();
}

double PacketLoad::Rate(WallTime from, WallTime to, std::optional<int> slb) const {
  const absl::MutexLock lock(&mutex_);
  const auto count = std::count_if(
      arrivals_.lower_bound(from), arrivals_.lower_bound(to),
      [&](const auto& arrival) { return slb.value_or(arrival.second) == arrival.second; });
  return static_cast<double>(count) / std::chrono::duration<double>(to - from).count();
}

double PacketLoad::WorstTwoSeconds(WallTime from) const {
  const absl::MutexLock lock(&mutex_);
  int count = 0;
  int worst = 0;
  for (auto first = arrivals_.lower_bound(from), last = first; last != arrivals_.end(); ++last) {
    for (++count; last->first - first->first >= 2s; ++first) --count;
    worst = std::max(worst, count);
  }
  return worst / 2.0;
}

Nanos PacketLoad::TimeToSettle(WallTime from, double wanted) const {
  WallTime start = WallNow() - 600ms;
  while (start > from && std::abs(Rate(start, start + 500ms) - wanted) <= 0.05 * wanted)
    start -= 20ms;
  return start > from ? start + 20ms - from : 0s;
}

DownloadLoad::DownloadLoad(const lab::Lab& lab, const std::vector<int>& flows_by_backend,
                           const std::string& congestion_control)
    : bytes_(std::accumulate(flows_by_backend.begin(), flows_by_backend.end(), 0)) {
  for (size_t backend = 0; backend < flows_by_backend.size(); ++backend) {
    const auto port = static_cast<uint16_t>(kFirstPort + backend);
    const UniqueFd listener = Bound(OpenSocket(lab, fmt::format("backend{}", backend), SOCK_STREAM),
                                    {IpAddress::FromV4(0), port});
    if (setsockopt(listener.get(), IPPROTO_TCP, TCP_CONGESTION, congestion_control.data(),
                   congestion_control.size()) != 0)
      Must(ErrnoError("cannot use {}", congestion_control));
    listen(listener.get(), 128);
    for (int i = 0; i < flows_by_backend[backend]; ++i) {
      clients_.push_back(Connected(OpenSocket(lab, "client", SOCK_STREAM),
                                   {Must(IpAddress::Parse(lab::kVip)), port}));
      servers_.emplace_back(accept4(listener.get(), nullptr, nullptr, SOCK_CLOEXEC));
      const linger reset{1, 0};  // Or what is queued would go on being sent.
      setsockopt(servers_.back().get(), SOL_SOCKET, SO_LINGER, &reset, sizeof reset);
    }
  }
  thread_ = std::jthread(std::bind_front(&DownloadLoad::Pump, this));
}

void DownloadLoad::Pump(const std::stop_token& stop) {
  std::vector<pollfd> sockets;
  for (const UniqueFd& client : clients_) sockets.push_back({client.get(), POLLIN});
  for (const UniqueFd& server : servers_) sockets.push_back({server.get(), POLLOUT});
  std::string block(65536, 'x');
  while (!stop.stop_requested()) {
    poll(sockets.data(), sockets.size(), 20);
    for (size_t i = 0; i < sockets.size(); ++i) {
      if (sockets[i].revents == 0) continue;
      if (i >= clients_.size()) {
        send(sockets[i].fd, block.data(), block.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
      } else {
        bytes_[i] +=
            std::max<ssize_t>(recv(sockets[i].fd, block.data(), block.size(), MSG_DONTWAIT), 0);
      }
    }
  }
}

std::vector<uint64_t> DownloadLoad::Bytes() const { return {bytes_.begin(), bytes_.end()}; }

}  // namespace beaver::test
