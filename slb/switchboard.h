#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#include "common/event_loop.h"
#include "proto/datagram_socket.h"
#include "slb/switch_log.h"
#include "slb/tables.h"

namespace beaver::slb {

// Answers INIT: publishes the new id to the workers, then sends ACK. It has a thread of its own,
// so that building tables never widens a snapshot's window. Its methods are thread-safe.
class Switchboard {
 public:
  struct Line {
    Generation generation;
    SnapshotId reserved;
    std::shared_ptr<SidCell> cell;
  };

  Switchboard(UdpSocket socket, Incarnation self);
  ~Switchboard();

  // Replaces the set of groups, and raises each one's id to the one that opens its generation.
  void SetGroups(const std::map<GroupId, Line>& lines);

  const Counters<DatagramDrop>& drops() const { return socket_.drops(); }

 private:
  struct Group {
    Line line;
    SwitchLog log;
  };

  std::optional<DatagramDrop> Handle(const Datagram& datagram, const Endpoint& from);

  DatagramSocket socket_;
  const Incarnation self_;
  std::mutex mutex_;
  std::map<GroupId, Group> groups_;
  EventLoop loop_;
  std::thread thread_;
};

}  // namespace beaver::slb
