#include "ratelimit/keyring.h"

#include <gtest/gtest.h>

namespace beaver::ratelimit {
namespace {

class KeyringTest : public testing::Test {
 protected:
  static gossip::Card CardOf(uint64_t incarnation, const Keyring& keyring) {
    gossip::Card card;
    card.set_incarnation(incarnation);
    card.set_name(fmt::format("slb{}", incarnation));
    card.set_endpoint("127.0.0.1:7441");
    card.set_public_key(keyring.public_key());
    return card;
  }

  KeyringTest() {
    for (uint64_t a = 1; a <= 3; ++a) {
      for (uint64_t b = 1; b <= 3; ++b)
        EXPECT_EQ(ring(a).Learn(CardOf(b, ring(b)), Time(1s)), a != b);
    }
    datagram_.set_team("web/in");
  }

  Keyring& ring(uint64_t incarnation) { return rings_.at(incarnation - 1); }
  static std::string Fate(Keyring& keyring, const std::string& bytes) {
    const auto opened = keyring.Open(bytes);
    if (const auto* drop = std::get_if<DatagramDrop>(&opened)) return std::string(Name(*drop));
    const auto& [from, datagram] = std::get<Sealer::Opened>(opened);
    return fmt::format("{} from {}", datagram.team(), from.value());
  }

  std::array<Keyring, 3> rings_{Keyring(Incarnation(1)), Keyring(Incarnation(2)),
                                Keyring(Incarnation(3))};
  gossip::Datagram datagram_;
};

TEST_F(KeyringTest, ADatagramPassesOnceAndOnlyAtItsRecipient) {
  const std::string bytes = ring(1).Seal(Incarnation(2), datagram_);
  EXPECT_EQ(Fate(ring(3), bytes), "datagram_bad_mac");
  EXPECT_EQ(Fate(ring(1), bytes), "datagram_wrong_incarnation");
  EXPECT_EQ(Fate(ring(2), bytes), "web/in from 1");
  EXPECT_EQ(Fate(ring(2), bytes), "datagram_replayed");
  EXPECT_TRUE(ring(2).Learn(CardOf(1, ring(1)), Time(2h)));
  EXPECT_EQ(Fate(ring(2), bytes), "datagram_replayed");
}

TEST_F(KeyringTest, NoByteCanBeChanged) {
  const std::string bytes = ring(1).Seal(Incarnation(2), datagram_);
  for (size_t i = 0; i < bytes.size(); ++i) {
    std::string changed = bytes;
    changed[i] ^= 2;  // In the sender's last byte, that makes it the third.
    EXPECT_TRUE(Fate(ring(2), changed).starts_with("datagram_")) << i;
  }
  EXPECT_EQ(Fate(ring(2), bytes), "web/in from 1");
}

TEST_F(KeyringTest, ANewRunTakesNothingThatWasSentToTheLast) {
  const std::string bytes = ring(1).Seal(Incarnation(2), datagram_);
  Keyring restarted(Incarnation(2));
  restarted.Learn(CardOf(1, ring(1)), Time(1s));
  EXPECT_EQ(Fate(restarted, bytes), "datagram_bad_mac");
  EXPECT_FALSE(ring(1).Learn(CardOf(2, restarted), Time(1s)));
}

TEST_F(KeyringTest, AKeyThatGivesNoSecretIsNotUsed) {
  gossip::Card card = CardOf(4, ring(1));
  card.set_public_key(std::string(32, '\0'));
  ring(1).Learn(card, Time(1s));
  EXPECT_EQ(ring(1).Seal(Incarnation(4), datagram_), "");
}

}  // namespace

}  // namespace beaver::ratelimit
