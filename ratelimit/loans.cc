#include "ratelimit/loans.h"

#include <algorithm>

#include "ratelimit/push_sum.h"

namespace beaver::ratelimit {
namespace {

constexpr Nanos kRenewAfter = 400ms;
constexpr Nanos kDropAhead = 200ms;

Parts PartsIn(const std::map<LimitId, Parts>& totals, LimitId limit) {
  const auto found = totals.find(limit);
  return found == totals.end() ? 0 : found->second;
}

}  // namespace

Parts Borrowings::Held(LimitId limit) const { return PartsIn(held_, limit); }

Parts Borrowings::HeldFrom(Incarnation lender, LimitId limit) const {
  const auto account = accounts_.find(lender);
  if (account == accounts_.end()) return 0;
  const auto loan = account->second.loans.find(limit);
  return loan == account->second.loans.end() ? 0 : loan->second.held;
}

// An answer to an exchange from before the latest raise is of no use. So on a slow link, raises in
// a row would keep any from counting.
bool Borrowings::AskForMore(Incarnation lender, LimitId limit, Parts more, Time now) {
  const auto [entry, is_new] = accounts_.try_emplace(lender);
  Account& account = entry->second;
  if (account.raised != kUnsent && account.answered < account.raised) return false;
  if (is_new) account.end = now + kLoanTime;
  Loan& loan = account.loans[limit];
  loan.ask = std::min(loan.held + more, kSlice);
  account.raised = account.changed = kUnsent;
  return true;
}

void Borrowings::Lower(Account& account, LimitId limit, Parts to) {
  Loan& loan = account.loans[limit];
  if (loan.ask <= to) return;
  held_[limit] -= std::max<Parts>(loan.held - to, 0);
  loan = {to, std::min(loan.held, to)};
  account.changed = kUnsent;
}

void Borrowings::GiveBack(LimitId limit, Parts amount) {
  std::vector<std::pair<Parts, Incarnation>> loans;
  for (const auto& [lender, account] : accounts_) {
    if (const Parts held = HeldFrom(lender, limit); held != 0) loans.emplace_back(held, lender);
  }
  std::ranges::sort(loans);
  for (const auto& [held, lender] : loans) {
    if (amount <= 0) return;
    Lower(accounts_.at(lender), limit, std::max<Parts>(held - amount, 0));
    amount -= held;
  }
}

void Borrowings::EndAllBut(const std::function<bool(Incarnation, LimitId)>& stays) {
  for (auto& [lender, account] : accounts_) {
    for (const auto& [limit, loan] : account.loans) {
      if (!stays(lender, limit)) Lower(account, limit, 0);
    }
  }
}

bool Borrowings::OnRecall(Incarnation lender, const gossip::Exchange& exchange) {
  const auto account = accounts_.find(lender);
  bool recalled = false;
  for (const gossip::Exchange::Entry& entry : exchange.entries()) {
    if (!entry.has_recall_to()) continue;
    recalled = true;
    const LimitId limit(entry.limit());
    if (account != accounts_.end() && account->second.loans.contains(limit))
      Lower(account->second, limit, entry.recall_to());
  }
  return recalled;
}

void Borrowings::Write(Incarnation lender, gossip::Exchange& exchange) {
  const auto found = accounts_.find(lender);
  if (found == accounts_.end()) return;
  Account& account = found->second;
  account.raised = std::min(account.raised, exchange.number());
  account.changed = std::min(account.changed, exchange.number());
  for (const auto& [limit, loan] : account.loans) {
    if (loan.ask != 0) EntryFor(limit, exchange).set_ask(loan.ask);
  }
}

void Borrowings::OnAnswer(Incarnation lender, const gossip::ExchangeAnswer& answer) {
  const auto found = accounts_.find(lender);
  if (found == accounts_.end()) return;
  Account& account = found->second;
  if (answer.number() < std::max(account.raised, account.answered)) return;
  account.answered = answer.number();
  account.end = Time(Nanos(answer.number())) + kLoanTime;
  for (auto& [limit, loan] : account.loans) {
    const auto grant =
        std::ranges::find(answer.grants(), limit.value(), &gossip::ExchangeAnswer::Grant::limit);
    const Parts held =
        grant == answer.grants().end() ? 0 : std::min<Parts>(grant->parts(), loan.ask);
    held_[limit] += held - loan.held;
    loan = {held, held};
  }
  std::erase_if(account.loans, [](const auto& entry) { return entry.second.ask == 0; });
  if (!account.loans.empty()) until_ = std::min(until_, account.end);
}

void Borrowings::Poll(Time now, std::set<Incarnation>& due) {
  until_ = Time::max();
  for (auto entry = accounts_.begin(); entry != accounts_.end();) {
    auto& [lender, account] = *entry;
    const bool told = account.answered >= account.changed;
    if (account.end - kDropAhead < now || (account.loans.empty() && told)) {
      for (const auto& [limit, loan] : account.loans) held_[limit] -= loan.held;
      entry = accounts_.erase(entry);
      continue;
    }
    until_ = std::min(until_, account.end);
    if (!told || account.end - kLoanTime + kRenewAfter <= now) due.insert(lender);
    ++entry;
  }
}

void Lendings::Inherit(LimitId limit, Parts parts, Time until) {
  Account& account = accounts_[Incarnation()];
  account.end = until;
  Loan& loan = account.loans[limit];
  if (parts <= loan.parts) return;
  AddLent(limit, parts - loan.parts);
  loan = {parts, parts};
}

Parts Lendings::Lent(LimitId limit) const { return PartsIn(lent_, limit); }

void Lendings::AddLent(LimitId limit, Parts change) {
  lent_[limit] += change;
  if (lent_[limit] == 0) lent_.erase(limit);
}

bool Lendings::OnExchange(Incarnation borrower, const gossip::Exchange& exchange,
                          const std::function<Parts(LimitId)>& spare, Time now,
                          gossip::ExchangeAnswer& answer) {
  std::map<LimitId, Parts> asks;
  for (const gossip::Exchange::Entry& entry : exchange.entries()) {
    if (entry.ask() != 0) asks[LimitId(entry.limit())] = entry.ask();
  }
  if (asks.empty() && !accounts_.contains(borrower)) return true;
  Account& account = accounts_[borrower];
  if (exchange.number() < account.number) return false;
  account.number = exchange.number();
  for (const auto& [limit, ask] : asks) account.loans.try_emplace(limit);

  for (auto& [limit, loan] : account.loans) {
    const Parts ask = PartsIn(asks, limit);
    const bool recalling = loan.wanted < std::min(loan.parts, ask);
    const Parts parts = std::min(ask, loan.parts + (recalling ? 0 : spare(limit)));
    AddLent(limit, parts - loan.parts);
    loan = {parts, recalling ? loan.wanted : parts};
    if (loan.wanted == 0) continue;
    gossip::ExchangeAnswer::Grant& grant = *answer.add_grants();
    grant.set_limit(limit.value());
    grant.set_parts(loan.wanted);
    account.end = now + kLenderWaits;
  }
  std::erase_if(account.loans, [](const auto& entry) { return entry.second.parts == 0; });
  if (account.loans.empty()) accounts_.erase(borrower);
  return true;
}

void Lendings::RecallDownTo(LimitId limit, Parts most) {
  std::vector<Loan*> loans;
  Parts excess = -most;
  for (auto& [borrower, account] : accounts_) {
    const auto loan = account.loans.find(limit);
    if (loan == account.loans.end() || borrower == Incarnation()) continue;
    loans.push_back(&loan->second);
    excess += loan->second.wanted;
  }
  std::ranges::stable_sort(loans, {}, &Loan::wanted);
  for (Loan* loan : loans) {
    const Parts part = std::clamp<Parts>(excess, 0, loan->wanted);
    loan->wanted -= part;
    excess -= part;
  }
}

void Lendings::RecallAllBut(const std::function<bool(Incarnation)>& stays) {
  for (auto& [borrower, account] : accounts_) {
    if (borrower == Incarnation() || stays(borrower)) continue;
    for (auto& [limit, loan] : account.loans) loan.wanted = 0;
  }
}

void Lendings::Write(Incarnation borrower, gossip::Exchange& exchange) const {
  const auto account = accounts_.find(borrower);
  if (account == accounts_.end()) return;
  for (const auto& [limit, loan] : account->second.loans) {
    if (loan.wanted < loan.parts) EntryFor(limit, exchange).set_recall_to(loan.wanted);
  }
}

void Lendings::Poll(Time now, std::set<Incarnation>& due) {
  for (auto entry = accounts_.begin(); entry != accounts_.end();) {
    const auto& [borrower, account] = *entry;
    const bool over = account.end <= now;
    for (const auto& [limit, loan] : account.loans) {
      if (over) AddLent(limit, -loan.parts);
      if (!over && loan.wanted < loan.parts) due.insert(borrower);
    }
    entry = over ? accounts_.erase(entry) : std::next(entry);
  }
}

}  // namespace beaver::ratelimit
