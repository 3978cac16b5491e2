#pragma once

#include "backend-xdp/recorders/recorder.h"
#include "common/threads.h"

namespace beaver::backend {

// A backend's part in a restore: it carries out the controller's orders, one at a time, on a thread
// of its own. Use it on the loop only.
class Restorer {
 public:
  // `answer` is called on any thread.
  Restorer(EventLoop& loop, const Settings& settings, Recorder& recorders, StateSender& sender,
           std::function<void(v1::MemberUpdate)> answer);
  ~Restorer();

  // Cancels the order before. `fence` is the one that this host has in force.
  void Obey(const v1::RestoreOrder& order, const Endpoint& controller, v1::FenceStage fence);
  // A load ends with the closed fence that it needs.
  void OnFence(v1::FenceStage fence);

 private:
  struct Item {
    StateCopy copy;
    std::shared_ptr<Loader> loader;
    bool loaded = false;
  };

  void Cancel();
  void Discard();

  // On the thread.
  Status Copy(const v1::RestoreOrder& order, const std::vector<std::shared_ptr<Loader>>& loaders,
              const Endpoint& controller, const std::stop_token& stop);
  Status Download(uint64_t order, const Endpoint& controller, StateCopy& copy,
                  const std::stop_token& stop);
  Status Continue(const v1::RestoreOrder& order, const std::stop_token& stop);

  const Settings& settings_;
  Recorder& recorders_;
  StateSender& sender_;
  const std::function<void(v1::MemberUpdate)> answer_;
  std::stop_source stop_;
  bool loading_ = false;
  EventLoop::Timer expiry_;
  std::vector<Item> items_;  // On the thread.
  LoopThread thread_;
};

}  // namespace beaver::backend
