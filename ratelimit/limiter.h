#pragma once

#include <random>

#include "ratelimit/client_totals.h"
#include "ratelimit/links.h"
#include "ratelimit/loans.h"
#include "ratelimit/meters.h"
#include "ratelimit/push_sum.h"
#include "ratelimit/server_choice.h"
#include "ratelimit/view.h"

namespace beaver::ratelimit {

struct TeamPlan {
  std::string name;
  std::vector<v1::Limit> limits;
  size_t size = 1;  // The n of 1/n.
  size_t rank = 0;  // This limiter's, below `size`.
  Nanos interval = 100ms;
};

// One daemon as a member of one team. It measures demand, gossips it, borrows or lends to reach its
// share, and tells the meters. They always know before the datagrams in `out` leave.
//
// limiter.cc has its decisions, and limiter_datagrams.cc what it sends and receives.
class Limiter {
 public:
  Limiter(Incarnation self, Sealer& sealer, std::shared_ptr<Meters> meters, Time now);

  void SetPlan(TeamPlan plan, size_t server_count, Time now);
  const Meters& meters() const { return *meters_; }
  ServerChoice& servers() { return servers_; }
  const ServerChoice& servers() const { return servers_; }
  Lendings& lendings() { return lendings_; }
  const Lendings& lendings() const { return lendings_; }

  void Poll(Time now, Outbox& out);
  Time next_poll() const { return next_poll_; }
  void OnPeer(Incarnation peer, const gossip::Datagram& datagram, bool relayed, Time now,
              Outbox& out);
  void OnServer(Incarnation server, const gossip::Datagram& datagram, Time now, Outbox& out);

  // From now on it settles its loans. With `hands_back`, it also stops using its slice.
  void Leave(bool hands_back, Time now);
  bool settled() const { return borrowings_.empty() && lendings_.empty(); }
  void SayFarewell(Outbox& out) const;

  v1::LimiterStatus Status(Time now) const;

 private:
  struct Share {
    v1::Limit limit;
    Demand demand;
    double flows = 0;
    // What peers have said since the last round.
    std::map<Incarnation, double> means;
    std::map<Incarnation, Parts> spares;
  };

  bool Shares() const { return view_.id().number() != 0 && !panic_ && !leaving_; }
  double SliceRate(const v1::Limit& limit) const;
  Parts Holding(LimitId limit) const;
  Parts Spare(LimitId limit) const;
  Allowance AllowanceOf(LimitId id, const v1::Limit& limit, Time now) const;
  void Publish(Time now);

  void RunRound(Time now, std::set<Incarnation>& pushed, Outbox& out);
  std::optional<double> EstimateMean(LimitId limit, const Share& share) const;
  std::vector<Incarnation> ChoosePartners(Time now);
  void Rebalance(LimitId limit, const Share& share, Time now);
  void Borrow(LimitId limit, const Share& share, Parts lacking, Time now);
  void ReportClients(Nanos length, Time now, Outbox& out);
  void EndLoansOutsideView();
  void CheckBreaker(Time now);
  void OnViewChange(const gossip::ViewId& before);

  void SendBeats(Time now, Outbox& out);
  void SendFetch(bool again, Outbox& out);
  void SendExchange(Incarnation peer, bool pushed, Time now, Outbox& out);
  void SendToPeer(Incarnation peer, gossip::Datagram datagram, Outbox& out) const;
  void Reply(Incarnation peer, gossip::Datagram datagram, bool relayed, Outbox& out) const;
  void OnExchange(Incarnation peer, const gossip::Exchange& exchange, bool relayed, Time now,
                  Outbox& out);
  void OnAnswer(Incarnation peer, const gossip::ExchangeAnswer& answer, bool relayed, Time now);
  void WriteOffers(google::protobuf::RepeatedPtrField<gossip::Offer>& offers) const;
  void TakeOffers(Incarnation peer,
                  const google::protobuf::RepeatedPtrField<gossip::Offer>& offers);
  Time ClientReportsLastUntil(Time now) const {
    return now + 3 * std::max<Nanos>(plan_.interval, 200ms);
  }

  const Incarnation self_;
  Sealer& sealer_;
  const std::shared_ptr<Meters> meters_;
  std::mt19937_64 random_{self_.value()};
  TeamPlan plan_;
  const Time created_;
  uint64_t revision_ = 0;
  std::map<LimitId, Share> shares_;

  ServerChoice servers_;
  View view_{self_};
  Links links_;
  PushSum gossip_;
  Borrowings borrowings_;
  Lendings lendings_;
  ClientTotals client_totals_;

  Time last_round_;
  Time next_poll_;
  Time last_poll_;
  uint64_t last_number_ = 0;
  std::set<Incarnation> confirmed_recalls_;  // Since the last poll.
  size_t next_to_ask_ = random_();
  std::optional<Time> tripped_since_;
  bool panic_ = false;
  bool leaving_ = false;
  bool hands_back_ = false;
};

}  // namespace beaver::ratelimit
