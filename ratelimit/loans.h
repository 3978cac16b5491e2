// Who may use which part of a limit. This alone keeps the fleet within it, whatever the estimates
// and the views say.
//
// Each of n limiters owns one slice, 1/n of the limit. It may lend parts of that, and nothing else.
// A borrower counts a loan from the moment that it asked, and the lender for longer from the moment
// that it answered. A borrower never counts more than its latest ask, and a lender never less than
// what it has granted, until it hears a lower ask. So no part is ever used twice.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>

#include "ratelimit/types.h"

namespace beaver::ratelimit {

using Parts = int64_t;
inline constexpr Parts kSlice = 1 << 16;

inline constexpr Nanos kLoanTime = 2s;
inline constexpr Nanos kLenderWaits = kLoanTime + kLoanTime / 20;  // Clocks may differ by 5 %.

class Borrowings {
 public:
  Parts Held(LimitId limit) const;
  Parts HeldFrom(Incarnation lender, LimitId limit) const;
  // All that is held lasts until then.
  Time until() const { return until_; }

  // Returns false if an earlier ask is still open.
  bool AskForMore(Incarnation lender, LimitId limit, Parts more, Time now);
  // The smallest loans go first.
  void GiveBack(LimitId limit, Parts amount);
  void EndAllBut(const std::function<bool(Incarnation, LimitId)>& stays);
  // Returns whether the lender awaits an exchange that confirms a recall.
  bool OnRecall(Incarnation lender, const gossip::Exchange& exchange);

  // Every exchange with a lender must pass through here, once it has its number.
  void Write(Incarnation lender, gossip::Exchange& exchange);
  void OnAnswer(Incarnation lender, const gossip::ExchangeAnswer& answer);
  // Drops the loans that end before the next call, and adds the lenders that are due an exchange.
  void Poll(Time now, std::set<Incarnation>& due);
  bool empty() const { return accounts_.empty(); }

 private:
  static constexpr uint64_t kUnsent = UINT64_MAX;
  struct Loan {
    Parts ask = 0;
    Parts held = 0;
  };
  struct Account {
    std::map<LimitId, Loan> loans;
    // The numbers of the first exchanges with the latest higher ask and with the latest change,
    // and of the latest that was answered.
    uint64_t raised = 0;
    uint64_t changed = 0;
    uint64_t answered = 0;
    Time end;
  };

  void Lower(Account& account, LimitId limit, Parts to);

  std::map<Incarnation, Account> accounts_;
  std::map<LimitId, Parts> held_;
  Time until_ = Time::max();
};

class Lendings {
 public:
  // What an earlier run of this limiter had lent.
  void Inherit(LimitId limit, Parts parts, Time until);

  Parts Lent(LimitId limit) const;
  const std::map<LimitId, Parts>& lent() const { return lent_; }

  // Takes in the asks, and grants up to `spare(limit)` more of each. It must be sent only after
  // the limiter has stopped using what it grants.
  // Returns false for an exchange that a later one has overtaken, which must get no answer.
  bool OnExchange(Incarnation borrower, const gossip::Exchange& exchange,
                  const std::function<Parts(LimitId)>& spare, Time now,
                  gossip::ExchangeAnswer& answer);
  // Until no more than `most` will be lent. The smallest loans go first.
  void RecallDownTo(LimitId limit, Parts most);
  void RecallAllBut(const std::function<bool(Incarnation)>& stays);
  void Write(Incarnation borrower, gossip::Exchange& exchange) const;
  // Ends the loans that have run out, and adds the borrowers that are due a recall.
  void Poll(Time now, std::set<Incarnation>& due);
  bool empty() const { return accounts_.empty(); }

 private:
  struct Loan {
    Parts parts = 0;
    Parts wanted = 0;  // Below `parts` during a recall.
  };
  struct Account {
    std::map<LimitId, Loan> loans;
    uint64_t number = 0;
    Time end;
  };

  void AddLent(LimitId limit, Parts change);

  std::map<Incarnation, Account> accounts_;  // That of no incarnation is the earlier run's.
  std::map<LimitId, Parts> lent_;
};

}  // namespace beaver::ratelimit
