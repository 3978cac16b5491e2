// The three ways of taking snapshots.

#include <grpcpp/create_channel.h>
#include <unistd.h>

#include "beaver/v1/admin.grpc.pb.h"
#include "tools/examples/wire.h"

namespace example {
namespace {

using Examine = std::function<bool(const Cut&, int)>;
constexpr auto kPeriod = 5ms;

void ObserveWithBeaver(const Examine& examine) {
  const char* controller = std::getenv("BEAVER_CONTROLLER");
  if (controller == nullptr) throw std::runtime_error("set BEAVER_CONTROLLER");
  beaver::v1::Admin::Stub admin(
      grpc::CreateChannel(controller, grpc::InsecureChannelCredentials()));
  beaver::v1::WatchRequest request;
  request.set_vip(kVip);
  request.set_rate_hz(1s / kPeriod);
  request.set_in_flight(7);  // With so few, each arrives by itself, as soon as it is taken.
  request.set_duration_ns(std::chrono::nanoseconds(30s).count());
  request.mutable_recorders()->add_names("example");
  request.set_with_state(true);

  grpc::ClientContext context;
  const auto events = admin.Watch(&context, request);
  std::string rejection;
  int count = 0;
  for (beaver::v1::WatchEvent event; events->Read(&event);) {
    if (event.has_summary()) rejection = event.summary().last_rejection();
    if (!event.has_snapshot()) continue;  // Only accepted ones come.
    Cut cut;
    for (const beaver::v1::BackendResult& backend : event.snapshot().backends()) {
      std::istringstream text(backend.recorders(0).data());
      cut.push_back(ReadState(text));
    }
    if (!examine(cut, ++count)) return context.TryCancel();
  }
  throw std::runtime_error(fmt::format("the watch ended after {} snapshots: {}{}", count,
                                       events->Finish().error_message(), rejection));
}

// The backends take turns to start a Lai-Yang round, so that none is always the first to record.
void ObserveWithBaseline(Method method, const Examine& examine) {
  const int fd = OpenSocket();
  auto next = std::chrono::system_clock::now();
  for (int count = 1;; ++count) {
    next = std::max(next, std::chrono::system_clock::now() - kPeriod / 2) + kPeriod;
    const int64_t time = std::chrono::nanoseconds(next.time_since_epoch()).count();
    if (method == Method::kLaiYang) {
      std::this_thread::sleep_until(next);
      Send(fd, BaselineAddress(count % kBackends), fmt::format("stamp {}", time));
    } else {
      for (int backend = 0; backend < kBackends; ++backend)
        Send(fd, BaselineAddress(backend), fmt::format("at {}", time));
    }
    Cut cut(kBackends);
    for (int answers = 0; answers < kBackends; ++answers) {
      std::istringstream text = Receive(fd);
      size_t backend = 0;
      text >> backend;
      cut.at(backend) = ReadState(text);
    }
    if (!examine(cut, count)) break;
  }
  close(fd);
}

}  // namespace

void Observe(Method method, const Examine& examine) {
  if (method == Method::kBeaver) return ObserveWithBeaver(examine);
  ObserveWithBaseline(method, examine);
}

State Total(const Cut& cut) {
  State total;
  for (const State& state : cut) {
    for (const auto& [key, value] : state) total[key] += value;
  }
  return total;
}

const char* Name(Method method) {
  return std::array{"Polling", "Lai-Yang", "Beaver"}[static_cast<size_t>(method)];
}

bool Conclude(const std::map<Method, int64_t>& mistakes) {
  for (const auto& [method, count] : mistakes) {
    if (count == 0)
      fmt::print("{} made no mistake{}.\n", Name(method),
                 method == Method::kBeaver ? "" : " in this run");
  }
  return mistakes.at(Method::kBeaver) == 0;
}

}  // namespace example
