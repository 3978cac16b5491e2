#pragma once

#include <sys/mman.h>
#include <sys/un.h>

#include <atomic>
#include <beaver/beaver.hpp>
#include <thread>

#include "backend-xdp/libbeaver/wire.h"
#include "common/files.h"

namespace beaver::test {

// The agent's side of libbeaver, with plain shared memory for the BPF map. It sets BEAVER_SOCKET.
class FakeAgent {
 public:
  explicit FakeAgent(const Path& socket_path) {
    setenv("BEAVER_SOCKET", socket_path.c_str(), 1);
    sockaddr_un address{.sun_family = AF_UNIX};
    socket_path.native().copy(address.sun_path, sizeof address.sun_path - 1);
    if (bind(listener_.get(), reinterpret_cast<sockaddr*>(&address), sizeof address) != 0 ||
        listen(listener_.get(), 1) != 0 || ftruncate(memory_.get(), sizeof *page_) != 0) {
      throw std::system_error(errno, std::generic_category(), "fake agent");
    }
    page_ = static_cast<wire::SharedPage*>(
        mmap(nullptr, sizeof *page_, PROT_READ | PROT_WRITE, MAP_SHARED, memory_.get(), 0));
    *page_ = {10, 0, UINT64_MAX, 1};
  }
  ~FakeAgent() { munmap(page_, sizeof *page_); }

  void Attach(const Recorder& recorder,
              std::chrono::nanoseconds handler_limit = std::chrono::minutes(1)) {
    program_ = UniqueFd(accept(listener_.get(), nullptr, nullptr));
    Receive();
    wire::Send(program_.get(),
               wire::Message::Of(wire::Type::kWelcome, 1, handler_limit.count(), "web0"),
               {memory_.get()});
    Receive();
    while (!recorder.Backend()) std::this_thread::yield();
  }
  void Hangup() { program_ = {}; }

  uint64_t Raise(uint64_t by = 1) { return std::atomic_ref(page_->sid) += by; }
  uint64_t sid() const { return std::atomic_ref(page_->sid); }
  void WantFrom(uint64_t first) { std::atomic_ref(page_->wanted_first) = first; }
  void Nudge() const { wire::Send(program_.get(), wire::Message::Of(wire::Type::kCut)); }
  void Load(const std::vector<int>& files) const {
    wire::Send(program_.get(), wire::Message::Of(wire::Type::kLoad, 1), files);
  }
  wire::Received Receive() const { return wire::Receive(program_.get()).value(); }

 private:
  UniqueFd listener_{socket(AF_UNIX, SOCK_SEQPACKET, 0)};
  UniqueFd memory_{memfd_create("page", 0)};
  UniqueFd program_;
  wire::SharedPage* page_ = nullptr;
};

}  // namespace beaver::test
