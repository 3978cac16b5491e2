// One process of a bank on libbeaver, for the lab's three backends. Usage: bank BACKEND PROCESS
//
// It serves each connection on a thread, and keeps moving money to the next backend, both directly
// and through the VIP. A relay request makes a handler call another backend midway.

#include <arpa/inet.h>
#include <sys/socket.h>
#include <unistd.h>

#include <beaver/beaver.hpp>
#include <thread>

#include "tests/apps/bank_protocol.h"

namespace bank {
namespace {

constexpr int kBackends = 3;

sockaddr_in AddressOf(const std::string& host) {
  return {AF_INET, htons(kPort), {inet_addr(host.c_str())}};
}

int Dial(const std::string& host) {
  const sockaddr_in address = AddressOf(host);
  while (true) {
    const int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(fd, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0) return fd;
    close(fd);
    usleep(10'000);
  }
}

void Call(int fd, Request request, const std::string& channel) {
  request.channel[channel.copy(request.channel, sizeof request.channel - 1)] = '\0';
  char done = 0;
  if (write(fd, &request, sizeof request) != sizeof request || read(fd, &done, 1) != 1) _exit(1);
}

class Bank {
 public:
  explicit Bank(int backend)
      : name_("backend" + std::to_string(backend)),
        next_("backend" + std::to_string((backend + 1) % kBackends)),
        next_address_("198.18.1." + std::to_string(10 + (backend + 1) % kBackends)) {
    balances_.Set("0", kOpeningBalance);
  }

  void Serve(int fd) {
    int onward = -1;
    for (Request request{}; recv(fd, &request, sizeof request, MSG_WAITALL) == sizeof request;) {
      if (request.verb == Request::kRelay && onward < 0) onward = Dial(next_address_);
      Handle(request, onward);
      send(fd, "!", 1, MSG_NOSIGNAL);
    }
    close(fd);
    close(onward);
  }

  void MoveMoney(int stream, bool direct) {
    int fd = -1;
    for (int64_t number = 1;; ++number) {
      if (number % 50 == 1) {  // A new flow, and through the VIP a new backend.
        close(fd);
        fd = Dial(direct ? next_address_ : "203.0.113.10");
      }
      const Request request{Request::kDeposit, stream, number};
      {
        const beaver::Guard guard(recorder_);
        Withdraw(request, direct ? next_ : "vip");
      }
      Call(fd, request, direct ? name_ : "vip");
      usleep(2000);
    }
  }

 private:
  void Handle(Request request, int onward) {
    const beaver::Guard guard(recorder_);
    if (request.verb == Request::kWithdraw) {
      Withdraw(request, request.channel);
    } else if (request.verb == Request::kDeposit) {
      balances_.Add(Account(request), Amount(request.number));
      deposited_.Add(std::to_string(request.stream), 1);
      recorder_.CountReceived(request.channel, Amount(request.number));
    } else {
      Withdraw(request, next_);
      request.verb = Request::kDeposit;
      {
        const beaver::Suspension suspension(recorder_);
        Call(onward, request, name_);
      }
      confirmed_.Add(std::to_string(request.stream), 1);
    }
  }

  void Withdraw(const Request& request, const std::string& channel) {
    balances_.Add(Account(request), -Amount(request.number));
    withdrawn_.Add(std::to_string(request.stream), 1);
    recorder_.CountSent(channel, Amount(request.number));
  }

  static std::string Account(const Request& request) { return std::to_string(request.number % 4); }

  const std::string name_;
  const std::string next_;
  const std::string next_address_;
  const beaver::Recorder recorder_{"bank"};
  const beaver::Map balances_ = recorder_.OpenMap("balance");
  const beaver::Map withdrawn_ = recorder_.OpenMap("withdrawn");
  const beaver::Map deposited_ = recorder_.OpenMap("deposited");
  const beaver::Map confirmed_ = recorder_.OpenMap("confirmed");
};

int Main(int backend, int process) {
  Bank bank(backend);
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  const int on = 1;
  setsockopt(listener, SOL_SOCKET, SO_REUSEPORT, &on, sizeof on);
  const sockaddr_in any = AddressOf("0.0.0.0");
  if (bind(listener, reinterpret_cast<const sockaddr*>(&any), sizeof any) != 0 ||
      listen(listener, 128) != 0) {
    return 1;
  }
  std::thread(&Bank::MoveMoney, &bank, DirectStream(backend, process), true).detach();
  std::thread(&Bank::MoveMoney, &bank, VipStream(backend, process), false).detach();
  while (true) std::thread(&Bank::Serve, &bank, accept(listener, nullptr, nullptr)).detach();
}

}  // namespace
}  // namespace bank

int main(int argc, char** argv) {
  return argc == 3 ? bank::Main(std::stoi(argv[1]), std::stoi(argv[2])) : 2;
}
