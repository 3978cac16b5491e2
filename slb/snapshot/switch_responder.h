#pragma once

#include <absl/synchronization/mutex.h>

#include <map>
#include <memory>
#include <thread>

#include "beaver/v1/membership.pb.h"
#include "common/event_loop.h"
#include "common/rpc/datagram_socket.h"
#include "slb/snapshot/switch_book.h"

namespace beaver::slb {

// Answers INIT and PROBE. It has a thread of its own, so that building tables never delays a
// switch. Its methods are thread-safe.
class SwitchResponder {
 public:
  SwitchResponder(UdpSocket socket, Incarnation self);
  ~SwitchResponder();

  // Replaces the set of groups. `cell_of` gives each one's cell, which must stay the same.
  v1::Confirmation SetGroups(const v1::Assignment& assignment,
                             const std::function<std::shared_ptr<SidCell>(GroupId)>& cell_of);

  // Whether its thread has run since the last call.
  bool MadeProgress();

  DatagramKeys& keys() { return socket_.keys(); }
  const Counters<DatagramDrop>& drops() const { return socket_.drops(); }

 private:
  struct GroupState {
    SwitchBook book;
    SlbTime last_answered;
    uint64_t last_ticket = 0;
  };

  std::optional<DatagramDrop> Handle(const Datagram& datagram, const UdpSocket::Received& envelope);

  DatagramSocket socket_;
  const Incarnation self_;
  absl::Mutex mutex_;
  std::map<GroupId, GroupState> groups_ ABSL_GUARDED_BY(mutex_);
  std::atomic<bool> progressed_ = true;
  EventLoop loop_;
  std::thread thread_;
};

}  // namespace beaver::slb
