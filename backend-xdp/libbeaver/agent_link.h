#pragma once

#include <atomic>
#include <mutex>
#include <string>
#include <thread>

#include "backend-xdp/libbeaver/guard.h"

namespace beaver::lib {

// The library's thread. It finds the agent, cuts when the program is idle, sends the states, and
// loads one.
class AgentLink {
 public:
  // `wakeup` is an eventfd that the guard writes after each cut.
  AgentLink(std::string recorder, CutGuard& guard, CounterSet& counter_set, RecordLog* log,
            int wakeup);
  ~AgentLink();

  // Empty while there is no agent.
  std::string Backend() const;
  bool is_standby() const { return standby_; }

 private:
  void Run();
  bool Attach(int socket);
  void Serve(int socket);
  void AttachLog(uint64_t sid);
  bool ServeLog();
  bool Load(int socket, const wire::Received& order);
  bool Send(int socket, const wire::Message& message, const std::vector<int>& files = {});
  bool SendCuts(int socket);
  bool Wait(int socket, int16_t events, int milliseconds) const;
  void SetBackend(std::string name);

  const std::string recorder_;
  const std::string socket_path_;
  CutGuard& guard_;
  CounterSet& counters_;
  RecordLog* const log_;  // May be null.
  UniqueFd log_socket_;
  std::atomic<bool> standby_ = false;
  const int wakeup_;
  std::atomic<bool> stopping_ = false;
  mutable std::mutex mutex_;
  std::string backend_;
  std::thread thread_;
};

}  // namespace beaver::lib
