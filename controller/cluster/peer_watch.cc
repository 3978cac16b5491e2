#include "controller/cluster/peer_watch.h"

#include "beaver/v1/peer.grpc.pb.h"

namespace beaver::controller {
namespace {

constexpr Nanos kVisitLimit = 2s;

}  // namespace

void PeerWatch::Look() {
  for (const v1::ControllerStatus& peer : peers_.All()) {
    if (peer.name() != peers_.own_name()) memory_.NoteAddress(peer.name(), peer.address());
  }
  Findings findings;
  for (const Peers::Relay& peer : peers_.ToOthers(kVisitLimit)) Visit(peer, findings);
  const absl::MutexLock lock(&mutex_);
  findings_ = std::move(findings);
}

void PeerWatch::Visit(const Peers::Relay& peer, Findings& findings) {
  v1::ListSnapshotsResponse list;
  if (!peer.stub->ListSnapshots(peer.context.get(), {}, &list).ok()) return;
  memory_.NoteHeld(peer.name, list.snapshots());
  for (v1::Snapshot& summary : *list.mutable_snapshots()) {
    if (!memory_.IsDeleted(summary.id())) continue;
    v1::DeleteSnapshotRequest request;
    request.set_id(summary.id());
    peer.stub->DeleteSnapshot(Peers::NewContext(kVisitLimit).get(), request, &summary);
  }
  v1::ExamineReply reply;
  if (!v1::Peer::Stub(peer.channel).Examine(Peers::NewContext(kVisitLimit).get(), {}, &reply).ok())
    return;
  for (v1::Finding& finding : *reply.mutable_findings()) finding.set_host(peer.name);
  findings.MergeFrom(reply.findings());
}

void PeerWatch::Examine(Findings& findings) const {
  const absl::MutexLock lock(&mutex_);
  findings.MergeFrom(findings_);
}

}  // namespace beaver::controller
