#pragma once

#include <list>
#include <thread>

#include "common/event_loop.h"
#include "shipping/receiver.h"

namespace beaver::shipping {

// Takes the partner's connections, and gives each a Receiver. The newest stream replaces the one
// before, which may be dead without knowing it. Use it on the loop only.
class PartnerListener {
 public:
  PartnerListener(EventLoop& loop, UniqueFd socket, std::shared_ptr<CredentialsFile> credentials);
  ~PartnerListener();

  // Ends every stream, and waits for that. With no `context`, it takes no new ones.
  void SetContext(std::optional<Receiver::Context> context);

 private:
  struct Connection {
    std::atomic<bool> over = false;
    std::stop_source stop;
    std::jthread thread;
  };

  void Accept();
  void Serve(UniqueFd socket, const std::stop_source& stop);
  void Report(const Status& status);

  EventLoop& loop_;
  const UniqueFd socket_;
  const std::shared_ptr<CredentialsFile> credentials_;
  std::optional<Receiver::Context> context_;  // It changes only while there is no connection.

  absl::Mutex receiving_ ABSL_ACQUIRED_BEFORE(mutex_);  // Held by the stream that uses the store.
  absl::Mutex mutex_;
  std::optional<std::stop_source> newest_ ABSL_GUARDED_BY(mutex_);

  std::list<Connection> connections_;
};

}  // namespace beaver::shipping
