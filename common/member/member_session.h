// A member's end of the Membership stream. It looks for the leading controller, again and again,
// until it is destroyed.
#pragma once

#include <absl/synchronization/mutex.h>

#include <deque>
#include <functional>
#include <memory>
#include <thread>

#include "beaver/v1/membership.pb.h"
#include "common/event_loop.h"
#include "common/member/member_settings.h"
#include "common/rpc/datagram_keys.h"
#include "common/rpc/server_rotation.h"

namespace grpc {
class ClientContext;
}

namespace beaver {

class MemberSession {
 public:
  // Runs on the loop. `controller` is the address that the stream is connected to.
  using AssignmentHandler = std::function<void(const v1::Assignment&, const Endpoint& controller)>;

  // For every other kind of instruction.
  using OrderHandler = std::function<void(const v1::Instruction&)>;

  // Fills in the name and control endpoint of `hello`. With TLS, each stream puts a new key in
  // `keys`. Construct, use and destroy it on the loop.
  MemberSession(EventLoop& loop, MemberSettings settings, v1::Hello hello, DatagramKeys& keys,
                AssignmentHandler on_assignment, OrderHandler on_order);
  ~MemberSession();

  // Queues an update for the stream that brought the latest assignment. If that stream has ended,
  // the update is dropped, as the controller has by then ended the generation that it is about.
  // Any thread may call it.
  void Send(v1::MemberUpdate update);

  bool connected();
  void Collect(Metrics& metrics);

  // Takes the list of controllers from `reread`, or logs its error. It connects anew if the
  // certificate has changed, or its controller is no longer listed.
  void Reload(const StatusOr<MemberSettings>& reread);

 private:
  void Run();
  std::optional<HostPort> NextController();
  void MoveOn(const HostPort& controller, const Status& why);
  Status RunOneStream(const HostPort& address);
  StatusOr<v1::MemberUpdate> Greet(const Endpoint& controller);
  void Deliver(v1::Assignment assignment, const Endpoint& controller);
  void Deliver(v1::Instruction order);
  std::optional<v1::MemberUpdate> NextUpdate();
  bool HasNextUpdate() const ABSL_SHARED_LOCKS_REQUIRED(mutex_) {
    return open_call_ == nullptr || !outbox_.empty();
  }

  EventLoop& loop_;
  const MemberSettings settings_;
  const v1::Hello hello_;
  DatagramKeys& keys_;
  // Shared with tasks on the loop, which do nothing once these are gone.
  const std::shared_ptr<AssignmentHandler> on_assignment_;
  const std::shared_ptr<OrderHandler> on_order_;
  std::atomic<uint64_t> answered_stream_ = 0;       // The loop writes it.
  std::map<std::string, std::string> last_errors_;  // By controller. On thread_.

  absl::Mutex mutex_;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  bool reloaded_ ABSL_GUARDED_BY(mutex_) = false;  // Reload has cancelled the call.
  std::vector<HostPort> controllers_ ABSL_GUARDED_BY(mutex_);
  ServerRotation rotation_ ABSL_GUARDED_BY(mutex_);
  std::shared_ptr<const Credentials> stream_credentials_ ABSL_GUARDED_BY(mutex_);
  uint64_t stream_number_ ABSL_GUARDED_BY(mutex_) = 0;
  grpc::ClientContext* open_call_ ABSL_GUARDED_BY(mutex_) = nullptr;
  std::deque<v1::MemberUpdate> outbox_ ABSL_GUARDED_BY(mutex_);
  std::optional<v1::Assignment> undelivered_ ABSL_GUARDED_BY(mutex_);

  std::thread thread_;
};

}  // namespace beaver
