#include "tools/client/calibrate.h"

#include <poll.h>

#include <set>

#include "common/histogram.h"
#include "common/numbers.h"
#include "common/udp_socket.h"
#include "proto/wire/echo.h"

namespace beaver {
namespace {

// Enough flows to cross every SLB and backend of most groups. Each sends several in a row, since
// a path is quickest when its caches are warm.
constexpr size_t kFlows = 128;
constexpr uint64_t kInARow = 16;
constexpr Nanos kEchoTimeout = 1s;
constexpr uint64_t kFewestAnswers = 10;

struct Loop {
  Nanos time;
  uint64_t backend;
};

std::optional<Loop> TimeOneLoop(UdpSocket& socket, const Endpoint& echo) {
  EchoBytes request{};
  const uint64_t ticket = socket.next_ticket();
  StoreBig(request.data(), ticket);
  socket.SendTimed(request, echo);
  for (const auto deadline = SteadyClock::now() + kEchoTimeout; SteadyClock::now() < deadline;) {
    const auto answer = socket.Receive();
    if (!answer) {
      pollfd readable{socket.fd(), POLLIN, 0};
      poll(&readable, 1, 10);
    } else if (answer->bytes.size() == request.size() &&
               LoadBig<uint64_t>(answer->bytes.data()) == ticket) {
      const Nanos held(LoadBig<uint64_t>(&answer->bytes[kEchoHeldOffset]) & INT64_MAX);
      return Loop{answer->arrival.time - socket.Departure(ticket)->time - held,
                  LoadBig<uint64_t>(&answer->bytes[kEchoBackendOffset])};
    }
  }
  return std::nullopt;
}

StatusOr<v1::Calibration> Measure(const CalibrationOptions& options, uint16_t port) {
  v1::Calibration result;
  Histogram loops;
  Nanos shortest = Nanos::max();
  std::set<uint64_t> backends;
  std::vector<UdpSocket> sockets;
  for (const auto end = SteadyClock::now() + options.duration; SteadyClock::now() < end;) {
    const size_t flow = result.sent() / kInARow % kFlows;
    if (flow == sockets.size()) {
      ASSIGN_OR_RETURN(
          UdpSocket socket,
          UdpSocket::Bind({options.vip.is_v4() ? IpAddress::FromV4(0) : IpAddress(), 0}));
      RETURN_IF_ERROR(socket.UseSoftwareStamps());
      sockets.push_back(std::move(socket));
    }
    result.set_sent(result.sent() + 1);
    const std::optional<Loop> loop = TimeOneLoop(sockets[flow], {options.vip, port});
    if (!loop) continue;
    result.set_answered(result.answered() + 1);
    loops.Add(loop->time);
    shortest = std::min(shortest, loop->time);
    backends.insert(loop->backend);
  }
  if (result.answered() < kFewestAnswers) {
    return Failure(
        "{} of {} datagrams to {} came back; run this on a host that reaches the VIP, or for "
        "longer",
        result.answered(), result.sent(), Endpoint{options.vip, port}.ToString());
  }
  result.set_backends(backends.size());
  result.set_min_ns(shortest.count());
  result.set_p50_ns(loops.Quantile(0.5).count());
  result.set_p99_ns(loops.Quantile(0.99).count());
  result.set_margin_percent(options.margin_percent);
  result.set_proposed_tau_min_ns(
      std::max<int64_t>(shortest.count() * (100 - options.margin_percent) / 100, 1));
  result.set_caveat(
      "A measured minimum only bounds the true one from above. A nearer or faster host, or a "
      "luckier packet, "
      "can beat it, and too high a tau_min lets inconsistent snapshots through.");
  return result;
}

}  // namespace

StatusOr<v1::Calibration> Calibrate(const AdminClient& client, const CalibrationOptions& options) {
  StatusOr<v1::Calibration> result;
  RETURN_IF_ERROR(client.WithEcho(options.vip.ToString(),
                                  [&](uint16_t port) { result = Measure(options, port); }));
  return result;
}

}  // namespace beaver
