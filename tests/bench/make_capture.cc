// Writes a capture with one 60-byte TCP frame for each of N flows to 203.0.113.10:80.

#include <random>

#include "common/daemon.h"
#include "common/files.h"
#include "common/numbers.h"
#include "tests/support/packets.h"

int main(int argc, char** argv) {
  namespace test = beaver::test;
  const auto flows = argc == 3 ? beaver::ParseUnsigned(argv[1]) : std::nullopt;
  if (!flows) return beaver::ExitWith(beaver::Invalid("usage: make-capture FLOWS OUT.pcap"));
  std::mt19937 random(1);
  std::vector<test::Bytes> frames;
  for (uint32_t i = 0; i < *flows; ++i) {
    const test::IpPacket packet{
        .source = beaver::IpAddress::FromV4(0x64400000 + i).ToString(),  // In 100.64.0.0/10.
        .source_port = static_cast<uint16_t>(random() | 1024),
        .payload = test::Bytes(6)};
    frames.push_back(test::Frame(packet.Build()));
  }
  return beaver::ExitWith(beaver::WriteFile(argv[2], test::ToPcap(frames)));
}
