// A burst of frames through the forwarder, and any ARP or neighbour discovery on through Neighbors.
// The agent's parser of local packets gets each too.
// Each frame has a 2-byte length in front; the top bit of that asks for a correct IPv4 checksum.

#include <google/protobuf/text_format.h>
#include <rte_ether.h>
#include <rte_mbuf.h>
#include <sanitizer/asan_interface.h>

#include "backend-xdp/hold/local_traffic.h"
#include "slb/control/neighbors.h"
#include "slb/dataplane/eal.h"
#include "slb/dataplane/forwarder.h"
#include "slb/tables/table_builder.h"
#include "tests/fuzz/targets.h"
#include "tests/support/sample_traffic.h"

namespace beaver::fuzz {
namespace {

constexpr uint16_t kFrameRoom = 2048;
constexpr uint16_t kMendChecksum = 0x8000;

class PacketRig {
 public:
  PacketRig() {
    v1::Assignment assignment;
    Require(google::protobuf::TextFormat::ParseFromString(test::kSampleAssignment, &assignment));
    Require(builder_.Assign(assignment).ok());
    assignment.mutable_groups(0)->mutable_backends(2)->set_presence(v1::PRESENCE_MEMBER);
    assignment.mutable_groups(0)->mutable_services(1)->set_quic(true);
    assignment.mutable_groups(0)->mutable_services(4)->set_quic(true);
    assignment.mutable_groups(0)->mutable_backends(2)->mutable_backend()->set_quic_id("00");
    assignment.mutable_groups(1)->mutable_services(0)->set_refuse_when_down(true);
    v1::Service& refusing = *assignment.mutable_groups(1)->add_services() =
        assignment.groups(1).services(0);
    refusing.set_protocol(v1::PROTOCOL_UDP);
    Require(builder_.Assign(assignment).ok());
    tables_ = builder_.Build([](const IpAddress&) { return test::kMacTwo; });
    neighbors_.SetDestinations(builder_.Destinations());
  }

  void Run(Input input) {
    std::vector<rte_mbuf*> burst;
    while (input.size() >= 2 && burst.size() < slb::kBurstSize) {
      const auto header = LoadBig<uint16_t>(input.data());
      const size_t size = std::min<size_t>(header % kFrameRoom, input.size() - 2);
      burst.push_back(NewFrame(input.subspan(2, size), (header & kMendChecksum) != 0));
      ParseAsLocal(input.subspan(2, size));
      input = input.subspan(2 + size);
    }
    Finish(forwarder_.Process(burst, *tables_, now_));
    now_ += slb::FragmentTable::kLifetime;
    Finish(forwarder_.Process({}, *tables_, now_));
    Require(rte_mempool_full(pool_) != 0);
  }

 private:
  // A copy, so that the sanitizer knows where it ends.
  static void ParseAsLocal(Input frame) {
    const Input ip = frame.subspan(std::min<size_t>(frame.size(), RTE_ETHER_HDR_LEN));
    backend::LocalPacket::Parse(std::vector(ip.begin(), ip.end()));
  }

  // What follows the frame in its buffer is out of bounds.
  rte_mbuf* NewFrame(Input bytes, bool mend) {
    rte_mbuf* mbuf = rte_pktmbuf_alloc(pool_);
    auto* frame = reinterpret_cast<uint8_t*>(rte_pktmbuf_append(mbuf, bytes.size()));
    std::ranges::copy(bytes, frame);
    ASAN_POISON_MEMORY_REGION(frame + bytes.size(), kFrameRoom - bytes.size());
    for (const size_t ip : {14, 14 + 48}) {
      const size_t size =
          mend && ip < bytes.size() && frame[ip] >> 4 == 4 ? (frame[ip] & 0xf) * 4 : 0;
      if (size >= slb::kIpv4Size && ip + size <= bytes.size())
        slb::SetChecksum(frame + ip + 10, frame + ip, size);
    }
    return mbuf;
  }

  void Finish(slb::Forwarder::Result& result) {
    for (const rte_mbuf* mbuf : result.neighbor.span()) {
      neighbors_.OnFrame({rte_pktmbuf_mtod(mbuf, const uint8_t*), mbuf->data_len}, {});
    }
    for (const rte_mbuf* mbuf : result.send.span()) {  // All that it sends must parse.
      const std::span frame(rte_pktmbuf_mtod(mbuf, uint8_t*), mbuf->data_len);
      const std::optional<slb::Link> link = slb::Link::Parse(frame);
      slb::Packet packet;
      Require(link && slb::ParseIp(link->type, frame.subspan(link->size), packet) ==
                          slb::Outcome::kForwarded);
      Require(link->size + packet.length == frame.size());
      Require(packet.flow.protocol == IPPROTO_ICMP || packet.length <= tables_->self.mtu);
    }
    for (const auto list : {result.send.span(), result.neighbor.span(), result.drop.span()}) {
      for (rte_mbuf* mbuf : list) {
        ASAN_UNPOISON_MEMORY_REGION(mbuf->buf_addr, mbuf->buf_len);
        rte_pktmbuf_free(mbuf);
      }
    }
  }

  const std::unique_ptr<slb::Eal> eal_ =
      slb::Eal::Start({"--no-pci", "--no-huge", "--no-shconf", "--no-telemetry", "-m64"}).value();
  rte_mempool* const pool_ =
      rte_pktmbuf_pool_create("fuzz", 255, 0, 0, RTE_PKTMBUF_HEADROOM + kFrameRoom, SOCKET_ID_ANY);
  slb::TableBuilder builder_{{test::kMacOne, {test::Ip("198.18.0.10"), test::Ip(test::kSelf6)}}};
  std::unique_ptr<const slb::Tables> tables_;
  slb::FlowTables flows_{2, 64, 1};
  slb::Forwarder forwarder_{{.buffers = pool_}, flows_, 0};
  slb::Neighbors neighbors_{test::kMacOne,
                            {{{test::Ip("198.18.0.10"), 24}, test::Ip("198.18.0.1")},
                             {{test::Ip(test::kSelf6), 64}, test::Ip("fe80::1")}}};
  SlbTime now_{1h};
};

void RunPackets(Input input) {
  static auto* const kRig = new PacketRig();
  kRig->Run(input);
}

// Each frame alone, and each ahead of the one before it, which puts fragments out of order.
std::vector<std::string> PacketSeeds() {
  std::vector<std::string> seeds;
  std::string previous;
  for (const test::Bytes& frame : test::SampleFrames()) {
    std::string seed = {static_cast<char>((kMendChecksum | frame.size()) >> 8),
                        static_cast<char>(frame.size())};
    seed.append(frame.begin(), frame.end());
    seeds.insert(seeds.end(), {seed, seed + previous});
    previous = seed;
  }
  return seeds;
}

}  // namespace

const Target kPacket{RunPackets, PacketSeeds};

}  // namespace beaver::fuzz
