#pragma once

#include <future>

#include "backend-xdp/recorders/loader.h"
#include "common/event_loop.h"

namespace beaver::backend {

// Restores one process of a program that uses libbeaver, by way of the loop, which owns its socket.
class AppLoader : public Loader {
 public:
  // A load, from the message to the program until its answer.
  struct Request {
    UniqueFd counters;
    UniqueFd state;  // If the snapshot has one.
    std::promise<Status> result;
  };

  // These run on the loop.
  struct Program {
    std::function<Status(bool has_state)> check;
    std::function<void(std::shared_ptr<Request>)> load;
    std::function<bool()> still_loaded;  // Whether the process that loaded is the one attached.
  };

  AppLoader(EventLoop& loop, Program program, Nanos timeout)
      : loop_(loop), program_(std::move(program)), timeout_(timeout) {}

  Status Check(const StateCopy& state, const std::stop_token& stop) override;
  Status Load(const StateCopy& state, const std::stop_token& stop) override;
  Status Confirm(const StateCopy& state, Nanos timeout, const std::stop_token& stop) override;

 private:
  Status Ask(const std::function<Status()>& question, const std::stop_token& stop) const;
  Status Await(std::future<Status> result, const std::stop_token& stop) const;

  EventLoop& loop_;
  const Program program_;
  const Nanos timeout_;
};

}  // namespace beaver::backend
