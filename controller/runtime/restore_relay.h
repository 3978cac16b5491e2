#pragma once

#include "controller/runtime/fleet_driver.h"

namespace beaver::controller {

// Takes a restore's orders to the backends, and keeps their answers. Use it on the loop only.
class RestoreRelay {
 public:
  // An order that has been sent.
  struct Sent {
    std::string backend;
    std::string snapshot;  // Where its states are to be downloaded from.
    std::string source;
    std::optional<Status> answer;
  };

  explicit RestoreRelay(FleetDriver& driver) : driver_(driver) {}

  // Only one restore may work on a group. Release forgets its orders.
  Status Claim(const std::string& group);
  void Release(const std::string& group);
  bool IsClaimed(const std::string& group) const { return claims_.contains(group); }

  // Gives the order its id, and returns that.
  uint64_t Send(const std::string& group, SessionId session, v1::RestoreOrder order, Sent about);
  void OnAnswer(SessionId session, const v1::RestoreAnswer& answer);
  const Sent* Find(uint64_t order) const;

 private:
  FleetDriver& driver_;
  std::map<std::string, std::vector<uint64_t>> claims_;
  std::map<uint64_t, std::pair<SessionId, Sent>> orders_;
};

}  // namespace beaver::controller
