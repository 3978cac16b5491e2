#include "proto/datagram.h"

#include <absl/strings/escaping.h>

#include <random>

#include "tests/support/matchers.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

Datagram With(const decltype(Datagram::body)& body) {
  return {GroupId(7), Generation(8), Incarnation(9), {SnapshotId(10), SnapshotId(11)}, body};
}

const Ack kSomeAck{Ack::Passing{SlbTime(1ns), SlbTime(2ns)}, SlbTime(3ns)};
const Fin kSomeFin{Bypass{BEAVER_BYPASS_NON_MEMBER, 5ns, IpAddress::FromV4(0xc6120102)}};

std::string Hex(const Bytes& bytes) {
  return absl::BytesToHexString(std::string(bytes.begin(), bytes.end()));
}

// Released daemons speak these bytes.
TEST(Datagram, HasTheDocumentedBytes) {
  const std::string rest =
      "00000007"
      "0000000000000008"
      "0000000000000009"
      "000000000000000a"
      "000000000000000b";
  EXPECT_EQ(Hex(Encode(With(Init{}))), "4245415601010000" + rest);
  EXPECT_EQ(Hex(Encode(With(kSomeAck))),
            "4245415601020000" + rest + "000000000000000100000000000000020000000000000003");
  EXPECT_EQ(Hex(Encode(With(Mark{}))), "4245415601030000" + rest);
  EXPECT_EQ(Hex(Encode(With(kSomeFin))),
            "4245415601040003" + rest + "000000000000000500000000000000000000ffffc6120102");
}

TEST(Datagram, DecodesWhatItEncodesAndIgnoresLaterAdditions) {
  for (const Datagram& datagram : {With(Init{}), With(Mark{}), With(kSomeAck), With(kSomeFin),
                                   With(Fin{}), With(Ack{std::nullopt, SlbTime(3ns)})}) {
    EXPECT_EQ(std::get<Datagram>(Decode(Encode(datagram))), datagram);
    EXPECT_EQ(std::get<Datagram>(Decode(Resized(Encode(datagram), 100))), datagram);
  }
}

TEST(Datagram, NamesWhatIsWrong) {
  const Bytes ack = Encode(With(kSomeAck));
  const std::vector<std::pair<Bytes, std::string>> cases = {
      {{}, "datagram_truncated"},
      {Resized(ack, 67), "datagram_truncated"},
      {Patched(ack, 0, {'X'}), "datagram_bad_magic"},
      {Patched(ack, 4, {2}), "datagram_unknown_version"},
      {Patched(ack, 5, {0}), "datagram_unknown_type"},
      {Patched(ack, 5, {99}), "datagram_unknown_type"},
      {Patched(ack, 35, {0}), "datagram_bad_field"},     // Id zero.
      {Patched(ack, 35, {12}), "datagram_bad_field"},    // The run goes backwards.
      {Patched(ack, 44, {0x80}), "datagram_bad_field"},  // A time that would overflow.
      {Patched(Encode(With(Init{})), 7, {1}), "datagram_bad_field"}};
  for (const auto& [bytes, reason] : cases) {
    EXPECT_EQ(Name(std::get<DatagramDrop>(Decode(bytes))), reason) << Hex(bytes);
  }
}

TEST(Datagram, TakesAnUnknownKindOfBypassForABypass) {
  const Datagram decoded = std::get<Datagram>(Decode(Patched(Encode(With(kSomeFin)), 7, {200})));
  EXPECT_TRUE(std::get<Fin>(decoded.body).last_bypass.has_value());
}

TEST(Datagram, WhateverDecodesIsStable) {
  std::mt19937 random(1);
  int decoded_count = 0;
  for (int i = 0; i < 20000; ++i) {
    Bytes bytes = Encode(i % 2 == 0 ? With(kSomeAck) : With(kSomeFin));
    for (int flips = 0; flips < 3; ++flips) bytes[random() % bytes.size()] = random();
    const auto decoded = Decode(Resized(bytes, 40 + random() % 40));
    if (const auto* datagram = std::get_if<Datagram>(&decoded)) {
      ASSERT_EQ(std::get<Datagram>(Decode(Encode(*datagram))), *datagram);
      ++decoded_count;
    }
  }
  EXPECT_GT(decoded_count, 1000);
}

}  // namespace
}  // namespace beaver::test
