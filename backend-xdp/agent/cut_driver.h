#pragma once

#include "backend-xdp/agent/site_follower.h"
#include "backend-xdp/host/host.h"
#include "backend-xdp/recorders/recorder.h"
#include "common/rpc/datagram_socket.h"

namespace beaver::backend {

// Connects the CutMachine to the BPF programs, the recorders, the clock and the control socket. Use
// it on the loop only.
class CutDriver : private CutMachine::Backend {
 public:
  CutDriver(EventLoop& loop, Incarnation self, Datapath& datapath, Host& host, Recorder& recorders,
            DatagramSocket& socket, SiteFollower& site);

  CutMachine& machine() { return machine_; }

 private:
  void ReceiveMarks();

  SnapshotId Sid() const override { return datapath_.sid(); }
  void RaiseSid(SnapshotId sid) override;
  Arming Arm(const Order& order) override { return recorders_.Arm(order); }
  void Record(const GroupParams& params, SnapshotId sid) override;
  SeenBypass LastBypass() override { return host_.LastBypass(); }
  KernelTime Now() const override { return datapath_.Now(); }
  void SendFin(const Datagram& fin, const Endpoint& to) override { socket_.Send(fin, to); }
  void ListenForCuts() final;
  void RecordAfter(Nanos delay) override;
  void ClearCut() override;

  EventLoop& loop_;
  Datapath& datapath_;
  Host& host_;
  Recorder& recorders_;
  DatagramSocket& socket_;
  SiteFollower& site_;
  CutMachine machine_;
  EventLoop::Timer timer_;
  bool listening_ = false;
};

}  // namespace beaver::backend
