#include "proto/wire/datagram.h"

#include <absl/strings/escaping.h>
#include <fmt/ranges.h>

#include <random>

#include "tests/support/matchers.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

Datagram With(const Datagram::Body& body) {
  return {GroupId(7), Generation(8), Incarnation(9), {SnapshotId(10), SnapshotId(11)}, body, 12};
}

const Receipt kSomeTimes{SlbTime(1ns), SlbTime(2ns), SlbTime(7ns), SlbTime(8ns)};
const Init kSomeInit{Schedule{SlbTime(3ns), 4ns}};
const Ack kSomeAck{kSomeTimes, Ack::Passing{{SlbTime(3ns), 4ns}, SlbTime(5ns), SlbTime(6ns)}};
const Fin kSomeFin{Bypass{BEAVER_BYPASS_NON_MEMBER, 5ns, IpAddress::FromV4(0xc6120102)}};

std::string Hex(const Bytes& bytes) {
  return absl::BytesToHexString(std::string(bytes.begin(), bytes.end()));
}

// Released daemons speak these bytes.
TEST(Datagram, HasTheDocumentedBytes) {
  const auto words = [](std::initializer_list<int> values) {
    return fmt::format("{:016x}", fmt::join(values, ""));
  };
  const std::string rest = "00000007" + words({8, 9, 10, 11, 12});
  EXPECT_EQ(Hex(Encode(With(Init{}))), "4245415601010000" + rest + words({0, 0}));
  EXPECT_EQ(Hex(Encode(With(kSomeInit))), "4245415601010001" + rest + words({3, 4}));
  EXPECT_EQ(Hex(Encode(With(kSomeAck))),
            "4245415601020002" + rest + words({1, 2, 7, 8, 3, 4, 5, 6}));
  EXPECT_EQ(Hex(Encode(With(Mark{}))), "4245415601030000" + rest);
  EXPECT_EQ(Hex(Encode(With(kSomeFin))),
            "4245415601040003" + rest + words({5, 0}) + "0000ffffc6120102");
  EXPECT_EQ(Hex(Encode(With(kSomeTimes))), "4245415601050000" + rest + words({1, 2, 7, 8}));
  EXPECT_EQ(Hex(Encode(With(Probe{}))), "4245415601060000" + rest);
}

TEST(Datagram, DecodesWhatItEncodesAndIgnoresLaterAdditions) {
  for (const Datagram& datagram :
       {With(Init{}), With(Mark{}), With(kSomeAck), With(kSomeFin), With(Fin{}),
        With(Ack{kSomeTimes}), With(kSomeInit), With(kSomeTimes), With(Probe{})}) {
    EXPECT_EQ(std::get<Datagram>(Decode(Encode(datagram))), datagram);
    EXPECT_EQ(std::get<Datagram>(Decode(Resized(Encode(datagram), 200))), datagram);
  }
}

TEST(Datagram, NamesWhatIsWrong) {
  const Bytes ack = Encode(With(kSomeAck));
  const std::vector<std::pair<Bytes, std::string>> cases = {
      {{}, "datagram_truncated"},
      {Resized(ack, 115), "datagram_truncated"},
      {Patched(ack, 0, {'X'}), "datagram_bad_magic"},
      {Patched(ack, 4, {2}), "datagram_unknown_version"},
      {Patched(ack, 5, {0}), "datagram_unknown_type"},
      {Patched(ack, 5, {99}), "datagram_unknown_type"},
      {Patched(ack, 35, {0}), "datagram_bad_field"},     // Id zero.
      {Patched(ack, 35, {12}), "datagram_bad_field"},    // The run goes backwards.
      {Patched(ack, 52, {0x80}), "datagram_bad_field"},  // A time that would overflow.
      {Patched(Encode(With(Init{})), 7, {2}), "datagram_bad_field"}};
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
    const auto decoded = Decode(Resized(bytes, 50 + random() % 90));
    if (const auto* datagram = std::get_if<Datagram>(&decoded)) {
      ASSERT_EQ(std::get<Datagram>(Decode(Encode(*datagram))), *datagram);
      ++decoded_count;
    }
  }
  EXPECT_GT(decoded_count, 1000);
}

}  // namespace
}  // namespace beaver::test
