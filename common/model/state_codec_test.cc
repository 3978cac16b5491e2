#include "common/model/state_codec.h"

#include <random>

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

TEST(StateCodec, StreamsAnySizeInAnyPieces) {
  std::mt19937 random(1);
  for (const size_t size :
       {size_t{0}, size_t{1}, kStateChunkBytes, 3 * kStateChunkBytes, 3 * kStateChunkBytes + 1}) {
    for (const unsigned variety : {1, 256}) {
      std::string state(size, 0);
      for (char& c : state) c = static_cast<char>(random() % variety);
      std::string out;
      Decompressor decompressor([&](std::string_view bytes) {
        out += bytes;
        return OkStatus();
      });
      Compressor compressor([&](std::string_view bytes) { return decompressor.Add(bytes); });
      for (size_t at = 0, piece = 0; at < size; at += piece) {
        Must(compressor.Add(std::string_view(state).substr(at, piece = 1 + random() % 200'000)));
      }
      Must(compressor.Finish());
      Must(decompressor.Finish());
      EXPECT_TRUE(out == state) << size;
      EXPECT_TRUE(Must(Decompress(Must(Compress(state)))) == state) << size;
    }
  }
}

TEST(StateCodec, NoticesDamage) {
  std::string frame = Must(Compress("the quick brown fox"));
  EXPECT_THAT(ErrorOf(Decompress(frame.substr(0, frame.size() - 1))), HasSubstr("ends early"));
  EXPECT_THAT(ErrorOf(Decompress("")), HasSubstr("ends early"));
  frame[15] ^= 1;
  EXPECT_THAT(ErrorOf(Decompress(frame)), HasSubstr("damaged"));
}

TEST(StateCodec, DigestsWithSha256) {
  StateDigest digest;
  digest.Add("a");
  digest.Add("bc");
  v1::RecorderResult result;
  digest.WriteTo(result);
  EXPECT_EQ(result.sha256(),
            "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");  // FIPS 180-2.
  StateDigest other;
  other.Add("abd");
  EXPECT_THAT(ErrorOf(other.Check(result)), HasSubstr("damaged"));
}

}  // namespace
}  // namespace beaver::test
