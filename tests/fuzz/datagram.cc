// A control datagram through the decoder, and on to an SLB's side of the protocol.

#include "slb/snapshot/switch_book.h"
#include "tests/fuzz/targets.h"

namespace beaver::fuzz {
namespace {

void RunDatagram(Input input) {
  const auto decoded = Decode(input);
  const auto* datagram = std::get_if<Datagram>(&decoded);
  if (datagram == nullptr) return;
  const std::vector<uint8_t> bytes = Encode(*datagram);
  Require(Encode(std::get<Datagram>(Decode(bytes))) == bytes);

  const auto cell = std::make_shared<slb::SidCell>();
  slb::SwitchBook book(datagram->member, cell);
  book.SetGeneration(Generation(1), SnapshotId(1'000'000));
  for (const SlbTime now : {SlbTime(1s), SlbTime(24h)}) {
    const auto answer = book.Answer(*datagram, now, [now] { return now; });
    if (const auto* sent = std::get_if<Datagram>(&answer)) Encode(*sent);
    Require(cell->At(now) <= SnapshotId(1'000'000));
  }
}

std::vector<std::string> DatagramSeeds() {
  const Schedule schedule{SlbTime(2s), 10us};
  const Receipt times{SlbTime(1s), SlbTime(2s)};
  std::vector<std::string> seeds;
  for (const Datagram::Body& body : std::vector<Datagram::Body>{
           Init{}, Init{schedule}, Probe{}, times, Ack{times},
           Ack{times, Ack::Passing{schedule, SlbTime(1s)}}, Mark{}, Fin{}, Accepted{},
           Durable{SnapshotId(4), 1s}, ApplyUpTo{SnapshotId(4), SnapshotId(6)},
           Fin{Bypass{BEAVER_BYPASS_UNSTAMPED, 1s}}}) {
    const std::vector<uint8_t> bytes =
        Encode({GroupId(1), Generation(1), Incarnation(2), {SnapshotId(5), SnapshotId(9)}, body});
    seeds.emplace_back(bytes.begin(), bytes.end());
  }
  return seeds;
}

}  // namespace

const Target kDatagram{RunDatagram, DatagramSeeds};

}  // namespace beaver::fuzz
