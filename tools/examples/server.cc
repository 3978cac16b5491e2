// The service on one backend. All that Beaver needs is `recorder_` and the Guard in Change. The
// second socket is for the two baselines, which Beaver itself does not have.

#include <beaver/beaver.hpp>
#include <mutex>

#include "tools/examples/wire.h"

namespace example {
namespace {

class Server {
 public:
  explicit Server(int backend) : backend_(backend) {}

  [[noreturn]] void ServeClients(Handler handler) {
    const sockaddr_in own = Address(kVip, kServicePort);
    const int fd = OpenSocket(&own);
    const Update update = std::bind_front(&Server::Change, this);
    while (!recorder_.Backend()) std::this_thread::sleep_for(1ms);
    fmt::print("ready\n");
    while (true) {
      sockaddr_in from{};
      Request request;
      Receive(fd, &from) >> request.verb >> request.key >> request.number;
      if (request.verb == "reset") update([](State& state) { state.clear(); });
      const bool common = request.verb == "reset" || request.verb == "who";
      Send(fd, from, std::to_string(common ? backend_ : handler(request, update)));
    }
  }

  // "at TIME": polling. Record at that moment by the wall clock.
  // "stamp N": Lai-Yang. Record on the first message with a higher stamp, and stamp every message
  // to another backend. These services send each other nothing else, so that is just the flood.
  [[noreturn]] void ServeBaselines() {
    const sockaddr_in own = BaselineAddress(backend_);
    const int fd = OpenSocket(&own);
    for (int64_t stamp = 0;;) {
      std::string kind;
      int64_t number = 0;
      std::string observer;
      uint16_t port = 0;
      sockaddr_in from{};
      Receive(fd, &from) >> kind >> number >> observer >> port;
      const sockaddr_in to = observer.empty() ? from : Address(observer, port);
      if (kind == "at")
        std::this_thread::sleep_until(
            std::chrono::system_clock::time_point(std::chrono::nanoseconds(number)));
      if (kind == "stamp" && number <= stamp) continue;
      const State state = Copy();
      for (int peer = 0; kind == "stamp" && peer < kBackends; ++peer) {
        stamp = number;
        if (peer == backend_) continue;
        Send(fd, BaselineAddress(peer),
             fmt::format("stamp {} {} {}", stamp, inet_ntoa(to.sin_addr), ntohs(to.sin_port)));
      }
      Send(fd, to, fmt::format("{}\n{}", backend_, Serialize(state)));
    }
  }

 private:
  void Change(const std::function<void(State&)>& change) {
    const beaver::Guard guard(recorder_);
    const std::lock_guard lock(mutex_);
    change(state_);
  }

  State Copy() {
    const std::lock_guard lock(mutex_);
    return state_;
  }

  const int backend_;
  std::mutex mutex_;
  State state_;
  const beaver::Recorder recorder_{"example",
                                   [this](beaver::Writer& out) { out.Write(Serialize(Copy())); }};
};

}  // namespace

void Serve(int backend, Handler handler) {
  Server server(backend);
  std::thread(&Server::ServeBaselines, &server).detach();
  server.ServeClients(handler);
}

}  // namespace example
