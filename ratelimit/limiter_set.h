#pragma once

#include <map>

#include "common/counters.h"
#include "ratelimit/limiter.h"

namespace beaver::ratelimit {

// One daemon's limiters, one for each team that it is in. Sealed datagrams go in and come out.
class LimiterSet {
 public:
  struct Team {
    TeamPlan plan;
    std::shared_ptr<Meters> meters;  // With other meters, it joins the team anew.
  };

  // `saved` is what Loans returned last in the run before.
  LimiterSet(Incarnation self, Sealer& sealer, size_t server_count, gossip::SavedLoans saved = {});

  void SetTeams(const std::vector<Team>& teams, Time now);
  // Returns false if the card is unsound.
  bool SetServer(size_t place, const gossip::Card& card, Time now);
  void SetServerCount(size_t count, Time now);
  bool Hears(size_t place, Time now) const;

  void Poll(Time now);
  Time next_poll() const;
  void OnDatagram(std::string_view bytes, Time now) { Receive(bytes, false, now); }
  // Save the Loans before these leave.
  std::vector<Sealed> TakeOutput() { return std::exchange(output_, {}); }
  gossip::SavedLoans Loans(Time now) const;

  // Go on polling until it is settled, or the loans have had time to end. Then say farewell.
  void Leave(bool hands_back, Time now);
  bool settled() const;
  void SayFarewell();

  std::map<std::string, v1::LimiterStatus> Status(Time now) const;
  const Counters<DatagramDrop>& drops() const { return drops_; }
  bool empty() const { return limiters_.empty(); }

 private:
  void Receive(std::string_view bytes, bool relayed, Time now);
  void SealAll(const std::string& team, Outbox& out);
  void KeepLoans(const std::string& team, const Limiter& limiter, Time now);

  const Incarnation self_;
  Sealer& sealer_;
  std::vector<gossip::Card> servers_;
  gossip::SavedLoans saved_;  // Those of teams that it is not in, or not yet.
  std::map<std::string, TeamPlan> plans_;
  std::map<std::string, Limiter> limiters_;
  std::vector<Sealed> output_;
  Counters<DatagramDrop> drops_;
};

}  // namespace beaver::ratelimit
