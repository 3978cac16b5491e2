// One process of a bank on libbeaver. Usage: bank BACKEND PROCESS [--survive]
//
// It serves each connection on a thread. On the lab's first three backends it also keeps moving
// money to the next of them, both directly and through the VIP. A relay request makes a handler
// call another backend midway.
//
// A failed call ends the process. With --survive, a call that fails or is slow is given up and
// never repeated, so its money may be lost but is never doubled. An answer is then the backend's
// digit in place of "!", which tells the caller whose books must hold the transfer.

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <beaver/beaver.hpp>
#include <chrono>
#include <mutex>
#include <optional>
#include <thread>

#include "tests/apps/bank_protocol.h"

namespace bank {
namespace {

constexpr int kMovingBackends = 3;

sockaddr_in AddressOf(const std::string& host) {
  return {AF_INET, htons(kPort), {inet_addr(host.c_str())}};
}

template <typename T>
void SetOption(int fd, int level, int name, T value) {
  setsockopt(fd, level, name, &value, sizeof value);
}

int Dial(const std::string& host, bool impatient) {
  const sockaddr_in address = AddressOf(host);
  while (true) {
    const int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (impatient) {
      for (const int name : {SO_SNDTIMEO, SO_RCVTIMEO}) {
        SetOption(fd, SOL_SOCKET, name, timeval{.tv_usec = 500'000});
      }
      SetOption(fd, SOL_SOCKET, SO_LINGER, linger{.l_onoff = 1});  // Nothing is sent after close.
    }
    if (connect(fd, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0) return fd;
    close(fd);
    usleep(10'000);
  }
}

// They belong to the fault test's other chains; see tests/chaos_suite/turns.py.
void RestInOddSpells() {
  constexpr std::chrono::milliseconds kSpell(250);
  const auto now = std::chrono::steady_clock::now().time_since_epoch();
  if (now / kSpell % 2 == 1) std::this_thread::sleep_for(kSpell - now % kSpell);
}

class Bank {
 public:
  Bank(int backend, bool survive)
      : survive_(survive),
        answer_(survive ? static_cast<char>('0' + backend) : '!'),
        name_("backend" + std::to_string(backend)),
        next_("backend" + std::to_string((backend + 1) % kMovingBackends)),
        next_address_("198.18.1." + std::to_string(10 + (backend + 1) % kMovingBackends)) {
    balances_.Set("0", kOpeningBalance);
  }

  void Serve(int fd) {
    if (survive_) {  // Or each caller that vanished would keep a thread for ever.
      SetOption(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
      SetOption(fd, IPPROTO_TCP, TCP_KEEPIDLE, 60);
    }
    int onward = -1;
    for (Request request{}; recv(fd, &request, sizeof request, MSG_WAITALL) == sizeof request;) {
      if (request.verb == Request::kRelay && onward < 0) onward = Dial(next_address_, survive_);
      if (!Handle(request, onward)) break;
      send(fd, &answer_, 1, MSG_NOSIGNAL);
    }
    close(fd);
    close(onward);
  }

  void MoveMoney(int stream, bool direct) {
    int fd = -1;
    std::optional<char> answer;
    for (int64_t number = 1;; ++number) {
      if (!answer || number % 50 == 1) {  // A new flow, and through the VIP a new backend.
        close(fd);
        fd = Dial(direct ? next_address_ : "203.0.113.10", survive_);
      }
      const Request request{Request::kDeposit, stream, number};
      {
        const beaver::Guard guard(recorder_);
        Withdraw(request, direct ? next_ : "vip");
        unanswered_.Add(std::to_string(stream), Amount(number));
      }
      answer = Call(fd, request, direct ? name_ : "vip");
      if (answer) {
        const beaver::Guard guard(recorder_);
        unanswered_.Add(std::to_string(stream), -Amount(number));
        last_answered_.Set(std::to_string(stream) + " " + *answer, number);
      }
      usleep(survive_ ? 5000 : 2000);
      if (survive_) RestInOddSpells();
    }
  }

 private:
  std::optional<char> Call(int fd, Request request, const std::string& channel) const {
    request.channel[channel.copy(request.channel, sizeof request.channel - 1)] = '\0';
    char answer = 0;
    if (send(fd, &request, sizeof request, MSG_NOSIGNAL) == sizeof request &&
        read(fd, &answer, 1) == 1) {
      return answer;
    }
    if (!survive_) _exit(1);
    return std::nullopt;
  }

  // Returns whether the request is done.
  bool Handle(Request request, int onward) {
    const beaver::Guard guard(recorder_);
    if (request.verb == Request::kWithdraw) {
      Withdraw(request, request.channel);
    } else if (request.verb == Request::kDeposit) {
      balances_.Add(Account(request), Amount(request.number));
      deposited_.Add(std::to_string(request.stream), 1);
      Raise(last_deposited_, request);
      recorder_.CountReceived(request.channel, Amount(request.number));
    } else {
      Withdraw(request, next_);
      request.verb = Request::kDeposit;
      {
        const beaver::Suspension suspension(recorder_);
        if (!Call(onward, request, name_)) return false;
      }
      confirmed_.Add(std::to_string(request.stream), 1);
    }
    return true;
  }

  void Withdraw(const Request& request, const std::string& channel) {
    balances_.Add(Account(request), -Amount(request.number));
    withdrawn_.Add(std::to_string(request.stream), 1);
    Raise(last_withdrawn_, request);
    recorder_.CountSent(channel, Amount(request.number));
  }

  // A request that its sender gave up may arrive after a later one.
  void Raise(const beaver::Map& highest, const Request& request) {
    const std::string stream = std::to_string(request.stream);
    const std::lock_guard lock(raising_);
    if (highest.Add(stream, 0) < request.number) highest.Set(stream, request.number);
  }

  static std::string Account(const Request& request) { return std::to_string(request.number % 4); }

  const bool survive_;
  const char answer_;
  const std::string name_;
  const std::string next_;
  const std::string next_address_;
  const beaver::Recorder recorder_{"bank"};
  const beaver::Map balances_ = recorder_.OpenMap("balance");
  const beaver::Map withdrawn_ = recorder_.OpenMap("withdrawn");
  const beaver::Map deposited_ = recorder_.OpenMap("deposited");
  const beaver::Map confirmed_ = recorder_.OpenMap("confirmed");
  // Unlike the counts, these stay exact when transfers are lost: the highest number by stream, or
  // by stream and answer, and the money by stream whose deposit was never answered.
  const beaver::Map last_withdrawn_ = recorder_.OpenMap("last_withdrawn");
  const beaver::Map last_deposited_ = recorder_.OpenMap("last_deposited");
  const beaver::Map last_answered_ = recorder_.OpenMap("last_answered");
  const beaver::Map unanswered_ = recorder_.OpenMap("unanswered");
  std::mutex raising_;
};

int Main(int backend, int process, bool survive) {
  Bank bank(backend, survive);
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  SetOption(listener, SOL_SOCKET, SO_REUSEPORT, 1);
  const sockaddr_in any = AddressOf("0.0.0.0");
  if (bind(listener, reinterpret_cast<const sockaddr*>(&any), sizeof any) != 0 ||
      listen(listener, 128) != 0) {
    return 1;
  }
  if (backend < kMovingBackends) {
    std::thread(&Bank::MoveMoney, &bank, DirectStream(backend, process), true).detach();
    std::thread(&Bank::MoveMoney, &bank, VipStream(backend, process), false).detach();
  }
  while (true) std::thread(&Bank::Serve, &bank, accept(listener, nullptr, nullptr)).detach();
}

}  // namespace
}  // namespace bank

int main(int argc, char** argv) {
  const bool survive = argc == 4 && std::string_view(argv[3]) == "--survive";
  return argc == 3 || survive ? bank::Main(std::stoi(argv[1]), std::stoi(argv[2]), survive) : 2;
}
