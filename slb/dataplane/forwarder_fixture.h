// A Forwarder with real DPDK buffers, fed frame by frame.
#pragma once

#include <google/protobuf/text_format.h>
#include <rte_mbuf.h>

#include "slb/dataplane/eal.h"
#include "slb/dataplane/forwarder.h"
#include "slb/tables/table_builder.h"
#include "tests/support/matchers.h"
#include "tests/support/sample_traffic.h"
#include "tests/support/temp_folder.h"

namespace beaver::test {

inline constexpr uint64_t kSid = 0x0102030405060708;

class ForwarderTest : public testing::Test {
 protected:
  struct Fate {
    std::string outcome;     // The names of the counters that moved.
    std::vector<Bytes> all;  // What was sent.
    Bytes out;               // The first of them.
    int offloaded = 0;
  };

  ForwarderTest() {
    EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(kSampleAssignment, &assignment_));
    Restart({});
  }

  ~ForwarderTest() override {
    now_ += slb::FragmentTable::kLifetime;
    ForwardAll({});
    EXPECT_EQ(rte_mempool_in_use_count(Buffers()), 0) << "a buffer has leaked";
  }

  static rte_mempool* Buffers() {
    static rte_mempool* const kPool = [] {
      std::fflush(nullptr);  // Starting DPDK diverts the output.
      const TempFolder runtime;
      setenv("RUNTIME_DIRECTORY", runtime.path().c_str(), 1);
      [[maybe_unused]] static const slb::Eal* const kForGood =
          Must(slb::Eal::Start({"--no-pci", "--no-huge", "--no-shconf", "--no-telemetry", "-m64"}))
              .release();
      return rte_pktmbuf_pool_create("test", 1023, 0, 0, RTE_PKTMBUF_HEADROOM + 9216,
                                     SOCKET_ID_ANY);
    }();
    return kPool;
  }

  // As a new SLB, with two workers' flow tables.
  void Restart(slb::ForwarderOptions options, size_t flows = 1 << 12) {
    options.buffers = Buffers();
    options_ = options;
    flows_.emplace(2, flows, 1);
    BeWorker(0);
    builder_.emplace(self_);
    Rebuild();
    builder_->cell(GroupId(1))->Publish(SnapshotId(kSid));
    builder_->cell(GroupId(6))->Publish(SnapshotId(66));
  }

  void BeWorker(size_t worker) {
    forwarder_ = std::make_unique<slb::Forwarder>(options_, *flows_, worker);
  }

  void Rebuild() {
    Must(builder_->Assign(assignment_));
    tables_ = builder_->Build([](const IpAddress& backend) {
      return backend == Ip("198.18.9.9") ? std::nullopt : std::optional(kMacTwo);
    });
  }

  void SetBackend(int index, v1::Presence presence, uint32_t weight) {
    v1::BackendPlan& entry = *assignment_.mutable_groups(0)->mutable_backends(index);
    entry.set_presence(presence);
    entry.mutable_backend()->set_weight(weight);
    Rebuild();
  }

  Fate Forward(const Bytes& frame) { return ForwardAll({frame}); }

  // As one burst.
  Fate ForwardAll(const std::vector<Bytes>& frames) {
    std::vector<rte_mbuf*> burst;
    for (const Bytes& frame : frames) {
      burst.push_back(rte_pktmbuf_alloc(Buffers()));
      std::ranges::copy(frame, rte_pktmbuf_append(burst.back(), frame.size()));
    }
    std::map<std::string, uint64_t> before;
    std::map<std::string, uint64_t> after;
    forwarder_->counters().AddTo(before);
    slb::Forwarder::Result& result = forwarder_->Process(burst, *tables_, now_);
    forwarder_->counters().AddTo(after);

    Fate fate;
    for (const auto& [name, count] : after) {
      if (count != before[name]) fate.outcome += (fate.outcome.empty() ? "" : " ") + name;
    }
    for (const rte_mbuf* mbuf : result.send.span()) {
      fate.all.push_back(OnTheWire(*mbuf));
      fate.offloaded += mbuf->ol_flags != 0 ? 1 : 0;
    }
    if (!fate.all.empty()) fate.out = fate.all.front();
    for (const auto list : {result.send.span(), result.neighbor.span(), result.drop.span()}) {
      rte_pktmbuf_free_bulk(list.data(), list.size());
    }
    return fate;
  }

  // Does what DPDK says that a port does: sums the bytes as they are, the checksum field included.
  static Bytes OnTheWire(const rte_mbuf& mbuf) {
    const auto* start = rte_pktmbuf_mtod(&mbuf, const uint8_t*);
    Bytes frame(start, start + mbuf.data_len);
    const size_t udp = mbuf.l2_len + mbuf.l3_len;
    if (mbuf.ol_flags == (RTE_MBUF_F_TX_IPV4 | RTE_MBUF_F_TX_IP_CKSUM)) {
      return Patched(frame, mbuf.l2_len + 10, Checksum(Slice(frame, mbuf.l2_len, mbuf.l3_len)));
    }
    if (mbuf.ol_flags == (RTE_MBUF_F_TX_IPV6 | RTE_MBUF_F_TX_UDP_CKSUM)) {
      return Patched(frame, udp + 6, Checksum(Slice(frame, udp)));
    }
    return frame;
  }

  // These read a frame that the SLB has wrapped.
  static uint16_t OuterPort(const Bytes& out) {
    return ReadNumber(out, out.at(12) == 0x86 ? 54 : 34, 2);
  }
  static int BackendOf(const Bytes& out) { return out.at(33); }  // The last byte of its address.
  static Bytes InnerOf(const Bytes& out) { return Slice(out, 14 + 48); }
  static void ExpectWrapped(const Bytes& out, Wrapping expected, const Bytes& inner) {
    expected.source_port = OuterPort(out);
    EXPECT_EQ(out, Frame(expected.Around(inner), kMacTwo, kMacOne));
  }

  SlbTime now_{1h};
  slb::Identity self_{kMacOne, {Ip("198.18.0.10"), Ip(kSelf6)}};
  v1::Assignment assignment_;
  slb::ForwarderOptions options_;
  std::optional<slb::TableBuilder> builder_;
  std::unique_ptr<const slb::Tables> tables_;
  std::optional<slb::FlowTables> flows_;
  std::unique_ptr<slb::Forwarder> forwarder_;
};

}  // namespace beaver::test
