#include <unistd.h>

#include "tools/examples/wire.h"

namespace example {
namespace {

int64_t Ask(int fd, const Request& request) {
  Send(fd, Address(kVip, kServicePort),
       fmt::format("{} {} {}", request.verb, request.key.empty() ? "-" : request.key,
                   request.number));
  int64_t answer = 0;
  Receive(fd) >> answer;
  return answer;
}

}  // namespace

Client::Client() {
  for (int tries = 0; std::ranges::count(flows_, -1) != 0; ++tries) {
    if (tries == 1000) throw std::runtime_error("a backend is not in the pool");
    const int fd = OpenSocket();
    const int spare = std::exchange(flows_.at(Ask(fd, {"who"})), fd);
    if (spare != -1) close(spare);
  }
}

Client::~Client() {
  for (const int fd : flows_) close(fd);
}

int64_t Client::Call(int backend, const Request& request) const {
  return Ask(flows_.at(backend), request);
}

Crowd::Crowd(int size, const std::function<void(Client&, int)>& step) : running_(size) {
  const Client janitor;
  for (int backend = 0; backend < kBackends; ++backend) janitor.Call(backend, {"reset"});
  for (int number = 0; number < size; ++number) {
    threads_.emplace_back(
        [this, step, number, client = std::make_shared<Client>()](const std::stop_token& stop) {
          while (!stop.stop_requested()) step(*client, number);
          --running_;
        });
  }
}

void Crowd::Disperse() {
  for (std::jthread& thread : threads_) thread.request_stop();
}

}  // namespace example
