#include "ratelimit/loans.h"

#include <gtest/gtest.h>

#include <random>

namespace beaver::ratelimit {
namespace {

constexpr LimitId kLoaned(1);
constexpr Incarnation kLender(1);
constexpr Incarnation kBorrower(2);

// One lender, one borrower, and the datagrams on their way between them.
struct LoanPair {
  void Ask() {
    gossip::Exchange& exchange = asks.emplace_back();
    exchange.set_number(number = std::max<uint64_t>(number + 1, now.time_since_epoch().count()));
    borrowings.Write(kLender, exchange);
  }
  void Grant(const gossip::Exchange& exchange) {
    gossip::ExchangeAnswer answer;
    answer.set_number(exchange.number());
    const auto spare = [&](LimitId limit) { return kSlice - lendings.Lent(limit); };
    if (lendings.OnExchange(kBorrower, exchange, spare, now, answer)) answers.push_back(answer);
  }
  void Settle() {
    Ask();
    Grant(asks.back());
    borrowings.OnAnswer(kLender, answers.back());
  }
  void Pass(Nanos time) {
    now += time;
    std::set<Incarnation> due;
    borrowings.Poll(now, due);
    lendings.Poll(now, due);
  }

  Time now{1h};
  uint64_t number = 0;
  Borrowings borrowings;
  Lendings lendings;
  std::vector<gossip::Exchange> asks;
  std::vector<gossip::ExchangeAnswer> answers;
};

TEST(LoansTest, ALoanEndsFirstForTheBorrower) {
  LoanPair pair;
  pair.borrowings.AskForMore(kLender, kLoaned, 1000, pair.now);
  pair.Settle();
  EXPECT_EQ(pair.borrowings.Held(kLoaned), 1000);
  EXPECT_EQ(pair.borrowings.until(), pair.now + kLoanTime);
  pair.Pass(kLoanTime);
  EXPECT_EQ(pair.borrowings.Held(kLoaned), 0);
  EXPECT_EQ(pair.lendings.Lent(kLoaned), 1000);
  pair.Pass(kLenderWaits - kLoanTime);
  EXPECT_EQ(pair.lendings.Lent(kLoaned), 0);
}

TEST(LoansTest, ARecallCountsOnceTheBorrowerHasConfirmedIt) {
  LoanPair pair;
  pair.borrowings.AskForMore(kLender, kLoaned, kSlice, pair.now);
  pair.Settle();
  pair.lendings.RecallDownTo(kLoaned, 100);
  EXPECT_EQ(pair.lendings.Lent(kLoaned), kSlice);
  gossip::Exchange recall;
  pair.lendings.Write(kBorrower, recall);
  EXPECT_TRUE(pair.borrowings.OnRecall(kLender, recall));
  EXPECT_EQ(pair.borrowings.Held(kLoaned), 100);
  pair.Settle();
  EXPECT_EQ(pair.lendings.Lent(kLoaned), 100);
}

TEST(LoansTest, NoOrderOfDatagramsMakesTheBorrowerCountMoreThanTheLender) {
  int steps_with_a_loan = 0;
  for (int seed = 0; seed < 100; ++seed) {
    std::mt19937 random(seed);
    LoanPair pair;
    const auto recent = [&](const auto& all) {
      return all[all.size() - 1 - random() % std::min<size_t>(all.size(), 5)];
    };
    pair.Settle();
    for (int step = 0; step < 500; ++step) {
      const Parts parts = random() % kSlice;
      const int choice = random() % 12;
      if (choice < 2) pair.borrowings.AskForMore(kLender, kLoaned, parts, pair.now);
      if (choice == 2) pair.borrowings.GiveBack(kLoaned, parts);
      if (choice == 3) pair.lendings.RecallDownTo(kLoaned, parts);
      if (choice == 4) pair.Pass(1ms * (random() % 900));
      if (choice == 5 || choice == 6) pair.Ask();
      if (choice == 7 || choice == 8) pair.Grant(recent(pair.asks));
      if (choice >= 9) pair.borrowings.OnAnswer(kLender, recent(pair.answers));
      const Parts held = pair.now < pair.borrowings.until() ? pair.borrowings.Held(kLoaned) : 0;
      ASSERT_LE(held, pair.lendings.Lent(kLoaned)) << "seed " << seed << ", step " << step;
      steps_with_a_loan += held > 0 ? 1 : 0;
    }
  }
  EXPECT_GT(steps_with_a_loan, 5000);
}

}  // namespace

}  // namespace beaver::ratelimit
