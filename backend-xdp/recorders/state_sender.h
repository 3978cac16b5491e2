#pragma once

#include <absl/synchronization/mutex.h>

#include <functional>
#include <memory>
#include <stop_token>

#include "backend-xdp/protocol/order.h"
#include "beaver/v1/membership.pb.h"
#include "common/model/state_codec.h"
#include "common/rpc/credentials.h"

namespace grpc {
class Channel;
}

namespace beaver::backend {

v1::RecorderResult FailedResult(const std::string& recorder, const Status& why);

// Takes recorders' results to the controller, and fetches states back. Thread-safe.
class StateSender {
 public:
  // `send` puts an update on the member's stream, from any thread.
  StateSender(Incarnation self, std::shared_ptr<CredentialsFile> credentials,
              std::function<void(v1::MemberUpdate)> send)
      : self_(self), credentials_(std::move(credentials)), send_(std::move(send)) {}

  // A result with no file.
  void Send(v1::RecordedState state) const;
  void Send(GroupId group, IdRun ids, v1::RecorderResult result) const;

  // A result with a file, which `produce` writes to its argument. Blocks until the controller has
  // it, and reports any failure to the controller in its place.
  void Upload(const Order& order, v1::RecorderResult result, const std::stop_token& stop,
              const std::function<Status(const ByteSink&)>& produce);

  // A state that a restore's order names. The bytes are compressed, and not checked.
  Status Download(const Endpoint& controller, uint64_t order, const std::string& recorder,
                  const std::stop_token& stop, const ByteSink& sink);

 private:
  std::shared_ptr<grpc::Channel> ChannelTo(const Endpoint& controller);

  const Incarnation self_;
  const std::shared_ptr<CredentialsFile> credentials_;
  const std::function<void(v1::MemberUpdate)> send_;
  absl::Mutex mutex_;
  Endpoint controller_ ABSL_GUARDED_BY(mutex_);
  std::shared_ptr<const Credentials> channel_credentials_ ABSL_GUARDED_BY(mutex_);
  std::shared_ptr<grpc::Channel> channel_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beaver::backend
