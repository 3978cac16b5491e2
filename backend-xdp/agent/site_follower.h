#pragma once

#include <functional>
#include <optional>

#include "backend-xdp/recorders/recorder.h"
#include "common/rpc/datagram_socket.h"

namespace beaver::backend {

// This backend's own copy of its group's role as a primary or standby. It outlasts a controller
// that has lost its store, and can change with no controller: a primary fences itself as soon as
// its partner says that it was promoted. Use it on the loop only.
class SiteFollower {
 public:
  // `refollow` has the latest assignment followed again.
  SiteFollower(const MemberSettings& settings, Incarnation self, Recorder& recorders,
               DatagramSocket& socket, std::function<void(v1::MemberUpdate)> send,
               EventLoop::Task refollow);

  shipping::Shard::Events ShardEvents();

  // Returns the assignment with the role and the fence that hold here.
  v1::Assignment Amend(v1::Assignment assignment);
  // The host is as that assignment says. With no `params`, the backend is in no group.
  void OnApplied(const std::optional<GroupParams>& params);

  // For ACCEPTED and APPLY.
  std::optional<DatagramDrop> OnDatagram(const Datagram& datagram);
  void Answer(const v1::CutQuestion& question);
  void Report();  // Every second, too.

 private:
  void Load();
  void Adopt(const v1::SiteState& next);
  Status Save(const v1::SiteState& site) const;
  bool AwaitsPromotion(const v1::SiteState& next);
  void SendReport();
  void OnPeer(const v1::SiteState& peer);
  void SendDurable(IdRun ids, const Durable& durable);

  const std::string name_;
  const Path file_;
  const Incarnation self_;
  Recorder& recorders_;
  DatagramSocket& socket_;
  const std::function<void(v1::MemberUpdate)> send_;
  const EventLoop::Task refollow_;

  v1::SavedSite own_;
  v1::SiteState assigned_;
  Status saved_;
  std::optional<shipping::ShardPlan> plan_;
  std::optional<GroupParams> params_;
};

}  // namespace beaver::backend
