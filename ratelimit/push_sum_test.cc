#include "ratelimit/push_sum.h"

#include <gtest/gtest.h>

#include <random>

namespace beaver::ratelimit {
namespace {

TEST(PushSumTest, LossDuplicatesAndReorderingLoseNoMass) {
  constexpr int kCount = 20;
  const LimitId limit(7);
  std::mt19937 random(1);
  std::vector<PushSum> nodes(kCount, PushSum({limit}));
  struct Flight {
    int from;
    int to;
    gossip::Exchange exchange;
  };
  std::vector<Flight> flights;
  uint64_t number = 0;
  const auto send = [&](int from, int to) {
    Flight& flight = flights.emplace_back(from, to);
    flight.exchange.set_number(++number);
    nodes[from].Write(Incarnation(to), flight.exchange);
  };
  const auto deliver = [&](const Flight& flight) {
    nodes[flight.to].Take(Incarnation(flight.from), flight.exchange);
  };
  const auto round = [&](bool lossy) {
    for (int from = 0; from < kCount; ++from) {
      const int to = (from + 1 + random() % (kCount - 1)) % kCount;
      nodes[from].Push(std::array{Incarnation(to)});
      for (int peer = 0; peer < kCount; ++peer) {
        if (peer == to || (!lossy && peer != from)) send(from, peer);
      }
    }
    std::ranges::shuffle(flights, random);
    std::erase_if(flights, [&](const Flight& flight) {
      if (!lossy || random() % 2 == 0) deliver(flight);
      return !lossy || random() % 2 == 0;
    });
  };

  for (int i = 0; i < 200; ++i) {
    nodes[random() % kCount].SetValue(limit, random() % 100);
    round(true);
  }
  for (int i = 0; i < kCount; ++i) nodes[i].SetValue(limit, i == 3 ? 60 : 0);
  for (int i = 0; i < 60; ++i) round(false);
  double weight = 0;
  for (const PushSum& node : nodes) {
    weight += node.weight();
    EXPECT_NEAR(node.Mean(limit).value(), 3, 0.01);
  }
  EXPECT_EQ(weight, kCount);
}

}  // namespace

}  // namespace beaver::ratelimit
