#include "common/rpc/datagram_keys.h"

#include <absl/strings/escaping.h>

#include "common/rpc/server_rotation.h"
#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

class DatagramKeysTest : public testing::Test {
 protected:
  DatagramKeysTest() {
    for (DatagramKeys* end : {&sender_, &receiver_}) end->Set(member_, std::string(32, 'k'));
  }

  std::vector<uint8_t> Sealed() {
    std::vector<uint8_t> bytes = {1, 2, 3};
    sender_.Seal(member_, bytes);
    return bytes;
  }
  std::string_view Open(const std::vector<uint8_t>& bytes) {
    const auto drop = receiver_.Open(member_, bytes);
    return drop ? Name(*drop) : "passed";
  }

  const Incarnation member_{9};
  DatagramKeys sender_;
  DatagramKeys receiver_;
};

// The tag is from "openssl dgst -sha256 -hmac".
TEST_F(DatagramKeysTest, AppendTheDocumentedTrailer) {
  const std::vector<uint8_t> bytes = Sealed();
  EXPECT_EQ(absl::BytesToHexString(std::string(bytes.begin(), bytes.end())),
            "0102030000000000000001"
            "49512c4ab21adaca7f1b5ce0d4e7d3bf");
}

TEST_F(DatagramKeysTest, RefuseAnyChangedBitAnyShorterCopyAndAnotherKey) {
  const std::vector<uint8_t> good = Sealed();
  for (size_t bit = 0; bit < 8 * good.size(); ++bit) {
    std::vector<uint8_t> bytes = good;
    bytes[bit / 8] ^= 1 << (bit % 8);
    EXPECT_EQ(Open(bytes), "datagram_bad_mac");
    bytes.resize(bit / 8);
    EXPECT_EQ(Open(bytes), "datagram_bad_mac");
  }
  EXPECT_EQ(Open(good), "passed");
  receiver_.Set(member_, DatagramKeys::NewKey());
  EXPECT_EQ(Open(Sealed()), "datagram_bad_mac");
}

TEST_F(DatagramKeysTest, PassEachOnceEvenOutOfOrder) {
  std::vector<std::vector<uint8_t>> sent(200);
  std::ranges::generate(sent, [&] { return Sealed(); });
  for (const size_t i : {5, 0, 4, 70, 7, 199, 136}) {
    EXPECT_EQ(Open(sent[i]), "passed") << i;
    EXPECT_EQ(Open(sent[i]), "datagram_replayed") << i;
  }
  for (const size_t i : {0, 70, 135, 199}) EXPECT_EQ(Open(sent[i]), "datagram_replayed") << i;
}

TEST(ServerRotation, LeavesOutASilentServerForAWhile) {
  ServerRotation rotation(3);
  SteadyClock::time_point now = SteadyClock::now();
  std::string order;
  for (int i = 0; i < 8; ++i, now += 700ms) {
    order += std::to_string(rotation.current());
    rotation.MoveOn(rotation.current() != 0, now);
  }
  EXPECT_EQ(order, "01212120");
}

}  // namespace
}  // namespace beaver::test
