#include "backend-xdp/recorders/command/descriptor_wait.h"

#include <fcntl.h>

#include <asio/io_context.hpp>
#include <asio/posix/stream_descriptor.hpp>
#include <list>

namespace beaver::backend {

struct DescriptorWait::State {
  void Await(asio::posix::stream_descriptor& descriptor, const Handler& handler) {
    descriptor.async_wait(asio::posix::stream_descriptor::wait_read,
                          [this, &descriptor, handler](std::error_code error) {
                            const StatusOr<bool> finished =
                                error ? SystemError(error.value(), "cannot wait") : handler();
                            status = finished.status();
                            if (finished.value_or(false)) {
                              ++done;
                            } else {
                              Await(descriptor, handler);
                            }
                          });
  }

  asio::io_context io{1};
  std::list<asio::posix::stream_descriptor> descriptors;
  size_t done = 0;
  Status status;
};

DescriptorWait::DescriptorWait() : state_(std::make_unique<State>()) {}

DescriptorWait::~DescriptorWait() = default;

// Asio closes the descriptor that it is given, so it gets a copy.
Status DescriptorWait::Watch(int fd, const Handler& handler) try {
  asio::posix::stream_descriptor& descriptor = state_->descriptors.emplace_back(state_->io);
  descriptor.assign(fcntl(fd, F_DUPFD_CLOEXEC, 0));
  state_->Await(descriptor, handler);
  return OkStatus();
} catch (const std::system_error& error) {
  return SystemError(error.code().value(), "cannot watch a descriptor");
}

Status DescriptorWait::Run(size_t count, SteadyClock::time_point deadline, const Status& late,
                           const std::stop_token& stop) {
  const std::stop_callback on_stop(stop, [this] { state_->io.stop(); });
  while (state_->done < count && state_->status.ok()) {
    if (state_->io.run_one_until(deadline) != 0) continue;
    return stop.stop_requested() ? Error(StatusCode::kCancelled, "the command was stopped") : late;
  }
  return state_->status;
}

}  // namespace beaver::backend
