#include "slb/dataplane/forwarder.h"

#include "common/daemon.h"
#include "slb/dataplane/forwarder_stages.h"

namespace beaver::slb {
namespace {

// Flow-table buckets are fetched this many at a time. Singly, each TLB miss stalls the CPU in turn;
// a whole burst at once leaves no parsing to hide the cache misses behind.
constexpr size_t kFetchGroup = 8;

// Skips the default values of T's members.
template <typename T>
union Uncleared {
  Uncleared() {}
  T value;
};

}  // namespace

// Reads one burst's plain packets: whole TCP or UDP from an outsider to a balanced service that is
// neither fenced nor refusing, with no IP option or extension header. It accepts nothing that the
// rare path would treat otherwise.
class Forwarder::PlainReader {
 public:
  PlainReader(const Tables& tables, bool any_mac, SlbTime now) : tables_(tables), now_(now) {
    if (any_mac) return;
    std::memcpy(&mac_, tables.self.mac.data(), tables.self.mac.size());
    std::memset(&mac_mask_, 0xff, tables.self.mac.size());
  }

  // Fills in all of `work` but its place.
  [[gnu::always_inline]] bool Read(rte_mbuf* mbuf, Work& work) {
    work.mbuf = mbuf;
    uint8_t* frame = rte_pktmbuf_mtod(mbuf, uint8_t*);
    if (!IsUsable(*mbuf) || mbuf->data_len < kEthernetSize + kIpv4Size + kUdpSize ||
        (LoadRaw<uint64_t>(frame) & mac_mask_) != mac_) [[unlikely]] {
      return false;
    }
    work.ip = frame + kEthernetSize;
    if (LoadBig<uint16_t>(frame + ethernet::kType) == kEtherTypeVlan) {
      if ((LoadBig<uint16_t>(work.ip) & ethernet::kVlanIdBits) != tables_.self.vlan) return false;
      work.ip += kVlanTagSize;
    }
    const uint32_t available = frame + mbuf->data_len - work.ip;
    const auto type = LoadBig<uint16_t>(work.ip - ethernet::kTypeSize);
    if (type == kEtherTypeIpv4) [[likely]] {
      return ReadIpv4(available, work);
    }
    return type == kEtherTypeIpv6 && available >= kIpv6Size && ReadIpv6(available, work);
  }

 private:
  // What the rest needs of either IP header.
  struct Network {
    uint32_t header_size;
    uint8_t protocol;
    HostKey source;
    HostKey destination;
    uint64_t addresses;  // For HashFlow.
    uint64_t source_digest;
  };

  [[gnu::always_inline]] bool ReadIpv4(uint32_t available, Work& work) {
    const uint8_t* ip = work.ip;
    work.length = LoadBig<uint16_t>(ip + ipv4::kTotalLength);
    if (ip[0] != ipv4::kPlainStart ||
        (LoadBig<uint16_t>(ip + ipv4::kFragment) &
         (ipv4::kMoreFragments | ipv4::kFragmentOffsetBits)) != 0 ||
        work.length > available || work.length < kIpv4Size ||
        FoldChecksum(SumBytes(ip, kIpv4Size)) != 0xffff) [[unlikely]] {
      return false;
    }
    const auto addresses = LoadBig<uint64_t>(ip + ipv4::kSource);
    const uint64_t source = addresses >> 32;
    return ReadTransport({kIpv4Size, ip[ipv4::kProtocol], HostKey{source},
                          HostKey{addresses & UINT32_MAX}, addresses, source},
                         work);
  }

  bool ReadIpv6(uint32_t available, Work& work) {
    const uint8_t* ip = work.ip;
    const uint32_t length = kIpv6Size + LoadBig<uint16_t>(ip + ipv6::kPayloadLength);
    const bool maybe_mapped = LoadRaw<uint64_t>(ip + ipv6::kSource) == 0;
    if (IpVersion(ip) != 6 || length > available || maybe_mapped) return false;
    work.length = length;
    const uint64_t source = DigestIpv6(ip + ipv6::kSource);
    const uint64_t destination = DigestIpv6(ip + ipv6::kDestination);
    return ReadTransport(
        {kIpv6Size, ip[ipv6::kNextHeader], tables_.KeyOfIpv6(ip + ipv6::kSource, source),
         tables_.KeyOfIpv6(ip + ipv6::kDestination, destination), JoinIpv6(source, destination),
         source},
        work);
  }

  [[gnu::always_inline]] bool ReadTransport(const Network& network, Work& work) {
    const uint8_t* header = work.ip + network.header_size;
    if (!TransportFits(network.protocol, header, work.length - network.header_size)) [[unlikely]] {
      return false;
    }
    const auto ports = LoadBig<uint32_t>(header);
    if (!FindService(Tables::ServiceKey(network.destination, network.protocol, ports)) ||
        tables_.FindSender(pool_->group, network.source).backend != TargetIndex::kNone)
        [[unlikely]] {
      return false;
    }
    work.service = service_;
    work.sid = sid_;
    work.transport = network.header_size;
    work.tcp = network.protocol == IPPROTO_TCP;
    work.opens_connection = work.tcp && OpensConnection(header);
    work.hash = HashFlow(network.addresses, ports, network.protocol);
    work.slot =
        MaglevTable::SlotOf(service_->hash_source ? HashSource(network.source_digest) : work.hash);
    return true;
  }

  // A row of packets for one service costs one look-up, and one reading of the group's id.
  [[gnu::always_inline]] bool FindService(uint64_t key) {
    if (key == key_) return true;
    const Service& service = tables_.FindService(key);
    if (service.kind != Service::Kind::kBalanced || service.refuses ||
        service.pool->fence != v1::FENCE_STAGE_UNSPECIFIED) {
      return false;
    }
    key_ = key;
    service_ = &service;
    if (service.pool != pool_) {
      pool_ = service.pool;
      sid_ = pool_->cell->At(now_);
    }
    return true;
  }

  const Tables& tables_;
  const SlbTime now_;
  uint64_t mac_ = 0;  // The first eight bytes of a frame for us, under mac_mask_.
  uint64_t mac_mask_ = 0;
  uint64_t key_ = 0;
  const Service* service_ = nullptr;
  const Pool* pool_ = nullptr;
  SnapshotId sid_;
};

Forwarder::Forwarder(const ForwarderOptions& options, FlowTables& flows, size_t worker)
    : options_(options),
      all_flows_(flows),
      flows_(flows[worker]),
      admission_(worker),
      fragments_(RandomBits()),
      icmp_error_limit_(options.icmp_rate),
      ping_limit_(options.icmp_rate) {
  released_.reserve(kMostAtOnce);
}

// Each pass starts the memory fetches that the next one needs.
Forwarder::Result& Forwarder::Process(std::span<rte_mbuf* const> packets, const Tables& tables,
                                      SlbTime now) {
  std::atomic_thread_fence(std::memory_order_acquire);  // No id is read ahead of the receive.
  result_.send.size = result_.neighbor.size = result_.drop.size = 0;
  for (rte_mbuf* mbuf : packets) {
    auto* frame = rte_pktmbuf_mtod(mbuf, uint8_t*);
    __builtin_prefetch(frame, 1);
    __builtin_prefetch(frame - BEAVER_WRAP_SIZE, 1);
  }

  Uncleared<std::array<Work, kBurstSize>> batch;
  const std::span works(batch.value.data(), packets.size());
  PlainReader reader(tables, options_.any_mac, now);
  for (size_t first = 0; first < works.size(); first += kFetchGroup) {
    const size_t end = std::min(first + kFetchGroup, works.size());
    for (size_t i = first; i < end; ++i) {
      if (reader.Read(packets[i], works[i])) [[likely]] {
        works[i].place = flows_.Locate(works[i].hash, works[i].tcp);
      } else {
        works[i] = {.mbuf = packets[i]};
      }
    }
    for (size_t i = first; i < end; ++i) __builtin_prefetch(works[i].place.bucket, 1);
  }

  if (const uint32_t unchecked = tables.has_limits ? AdmitRuns(works) : 0) [[unlikely]] {
    AdmitAndPick(works, unchecked, now);
  } else {
    const FlowTable::Tick tick = FlowTable::TickAt(now);
    for (Work& work : works) {
      if (work.service != nullptr) work.route = PickBackend(work, tick);
    }
  }

  uint64_t forwarded = 0;
  for (const Work& work : works) {
    if (work.service == nullptr) [[unlikely]] {
      if (work.mbuf != nullptr) ProcessRare(work.mbuf, tables, now);
      continue;
    }
    const Route route = work.route;
    if (work.length <= tables.target(route.target).longest_packet) [[likely]] {
      Wrap(work, tables, route);
      ++forwarded;
    } else {
      ProcessMisfit(work, route, tables, now);
    }
  }
  counters_.Add(Outcome::kForwarded, forwarded);
  if (holding() || !released_.empty()) [[unlikely]] {
    ProcessHeld(tables, now);
  }
  return result_;
}

}  // namespace beaver::slb
