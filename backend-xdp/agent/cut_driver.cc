#include "backend-xdp/agent/cut_driver.h"

namespace beaver::backend {

CutDriver::CutDriver(EventLoop& loop, Incarnation self, Datapath& datapath, Host& host,
                     Recorder& recorders, DatagramSocket& socket, SiteFollower& site)
    : loop_(loop),
      datapath_(datapath),
      host_(host),
      recorders_(recorders),
      socket_(socket),
      site_(site),
      machine_(*this, self),
      timer_(loop, [this] { machine_.RecordAndFin(); }) {
  loop.Watch(socket.fd(), [this] { ReceiveMarks(); });
  ListenForCuts();
}

void CutDriver::ReceiveMarks() {
  bool marked = false;
  socket_.ReceiveSome([&](const Datagram& datagram, const UdpSocket::Received&) {
    if (std::holds_alternative<Accepted>(datagram.body) ||
        std::holds_alternative<ApplyUpTo>(datagram.body))
      return site_.OnDatagram(datagram);
    const std::optional<DatagramDrop> drop = machine_.OnMark(datagram);
    marked = marked || !drop;
    return drop;
  });
  if (marked) machine_.RecordAndFin();
}

// If that fails there is no FIN, and MARK comes again.
void CutDriver::RaiseSid(SnapshotId sid) { datapath_.RaiseSid(sid).IgnoreError(); }

void CutDriver::Record(const GroupParams& params, SnapshotId sid) {
  datapath_.Quiesce();
  recorders_.Record(params, sid);
}

void CutDriver::ListenForCuts() {
  if (std::exchange(listening_, true)) return;
  loop_.Watch(datapath_.cut_fd(), [this] { machine_.OnCutByPacket(); });
}

// The signal stays set meanwhile, so that further cuts wake nobody.
void CutDriver::RecordAfter(Nanos delay) {
  loop_.Forget(datapath_.cut_fd());
  listening_ = false;
  timer_.After(delay);
}

void CutDriver::ClearCut() {
  timer_.Cancel();
  datapath_.ClearSignals();
}

}  // namespace beaver::backend
