// The part of Forwarder that handles any packet at all, one at a time.

#include <rte_ip_frag.h>

#include "slb/dataplane/forwarder_stages.h"
#include "slb/packet/icmp.h"
#include "slb/packet/probe.h"
#include "slb/packet/reset.h"

namespace beaver::slb {

// Each step returns the packet's outcome. One that gives the buffer away sets `mbuf_` to null.
class Forwarder::RarePacket {
 public:
  RarePacket(Forwarder& owner, rte_mbuf* mbuf, const Tables& tables, SlbTime now)
      : owner_(owner), mbuf_(mbuf), tables_(tables), now_(now) {}

  Outcome Parse() {
    if (!IsUsable(*mbuf_)) return Outcome::kBadBuffer;
    const std::span frame(rte_pktmbuf_mtod(mbuf_, uint8_t*), mbuf_->data_len);
    const std::optional<Link> link = Link::Parse(frame);
    if (!link) return Outcome::kTruncated;
    link_ = *link;
    if (link_.vlan != 0 && tables_.self.vlan != 0 && link_.vlan != tables_.self.vlan) {
      return Outcome::kOtherVlan;
    }
    if (link_.type == kEtherTypeArp) return Outcome::kArp;
    const Outcome parsed = ParseIp(link_.type, frame.subspan(link_.size), packet_);
    if (parsed == Outcome::kNotIp) return parsed;
    if (parsed == Outcome::kForwarded && IsIcmp(IcmpKind::kNeighborDiscovery)) {
      return Outcome::kNeighborDiscovery;
    }
    if (owner_.options_.any_mac ||
        std::ranges::equal(frame.first(sizeof(MacAddress)), tables_.self.mac))
      return parsed;
    return (frame[0] & ethernet::kMulticastBit) != 0 ? Outcome::kMulticast : Outcome::kOtherMac;
  }

  Outcome Dispatch() {
    if (std::ranges::count(tables_.self.addresses, packet_.flow.destination) != 0) {
      if (IsIcmp(IcmpKind::kEchoRequest) && whole()) return AnswerPing();
      return IsGeneve() ? ForwardReturned() : Outcome::kNoService;
    }
    const Pool* pool = PoolOfVip();
    if (pool == nullptr) return Outcome::kNoService;
    sid_ = pool->cell->At(now_);
    const Sender sender = SenderIn(*pool);
    from_group_ = sender.backend != TargetIndex::kNone;
    if (IsGeneve()) return ForwardCarried(*pool, sender);
    // A backend's loop through the SLB is shorter than tau_min, so with no id carried it is a
    // bypass.
    if (from_group_) sid_ = SnapshotId();
    return IsIcmp(IcmpKind::kEchoRequest) && whole() ? AnswerPing() : Balance();
  }

  Outcome Send(Work work, Route route) {
    const Target& target = tables_.target(route.target);
    if (target.longest_packet == 0) {
      return route.target == TargetIndex::kNone ? Outcome::kNoBackend : Outcome::kNoNeighbor;
    }
    if (work.length <= target.longest_packet) {
      owner_.Wrap(work, tables_, route);
      mbuf_ = nullptr;
      return Outcome::kForwarded;
    }
    if (packet_.v4() &&
        (LoadBig<uint16_t>(packet_.ip + ipv4::kFragment) & ipv4::kDontFragment) == 0) {
      return SendInPieces(work, route.target);
    }
    if (MayAnswerWithError(packet_)) {
      const bool allowed = owner_.icmp_error_limit_.Allow(now_);
      owner_.counters_.Add(allowed ? Outcome::kTooBigSent : Outcome::kTooBigLimited);
      if (allowed) SendBack([&] { return MakeTooBig(packet_, target.longest_packet); });
    }
    return Outcome::kTooBig;
  }

  // Counts the outcome, and passes on the buffer if nothing else has taken it.
  void Finish(Outcome outcome) {
    if (mbuf_ != nullptr) {
      owner_.SetAside(mbuf_, outcome);
    } else {
      owner_.counters_.Add(outcome);
    }
  }

 private:
  bool whole() const { return packet_.piece == Packet::Piece::kWhole; }

  bool IsIcmp(IcmpKind kind) const {
    return packet_.flow.protocol == IPPROTO_ICMP && packet_.piece != Packet::Piece::kLater &&
           KindOfIcmp(packet_) == kind;
  }

  bool IsGeneve() const {
    return packet_.flow.protocol == IPPROTO_UDP && whole() &&
           packet_.flow.destination_port() == tables_.geneve_port;
  }

  const Pool* PoolOfVip() const {
    return tables_.FindService({.destination = packet_.flow.destination, .protocol = IPPROTO_ICMP})
        .pool;
  }

  Sender SenderIn(const Pool& pool) const {
    return tables_.FindSender(pool.group, tables_.KeyOf(packet_.flow.source));
  }

  std::span<uint8_t> UdpPayload() const {
    return {packet_.transport() + kUdpSize,
            LoadBig<uint16_t>(packet_.transport() + udp::kLength) - kUdpSize};
  }

  // Zero unless the payload starts with Beaver's Geneve.
  GroupId GeneveGroup() const {
    const std::span<uint8_t> geneve = UdpPayload();
    if (geneve.size() < BEAVER_GENEVE_SIZE) return {};
    const auto word = LoadBig<uint32_t>(geneve.data());
    if ((word != BEAVER_GENEVE_IPV4_WORD && word != BEAVER_GENEVE_IPV6_WORD) ||
        LoadBig<uint32_t>(&geneve[BEAVER_GENEVE_OPTION_OFFSET]) != BEAVER_GENEVE_OPTION_WORD) {
      return {};
    }
    return GroupId(LoadBig<uint32_t>(&geneve[BEAVER_GENEVE_VNI_OFFSET]) >> 8);
  }

  // Moves on to the inner packet, which must be for `pool`, and works out its id.
  Outcome Unwrap(const Pool& pool, bool trusted) {
    const std::span<uint8_t> geneve = UdpPayload();
    const SnapshotId carried(LoadBig<uint64_t>(&geneve[BEAVER_GENEVE_SID_OFFSET]));
    sid_ = StampForCarried(pool.cell->At(now_), carried, trusted);
    const Outcome parsed = ParseIp(LoadBig<uint16_t>(&geneve[geneve::kInnerType]),
                                   geneve.subspan(BEAVER_GENEVE_SIZE), packet_);
    if (parsed != Outcome::kForwarded) return parsed;
    return PoolOfVip() == &pool && !IsGeneve() ? parsed : Outcome::kBadGeneve;
  }

  // A backend has sent a packet to a VIP of its own group, wrapped, with its id. A ping goes on to
  // a backend too, so that the answer is stamped.
  Outcome ForwardCarried(const Pool& pool, Sender sender) {
    if (sender.backend == TargetIndex::kNone) return Outcome::kGeneveFromStranger;
    if (GeneveGroup() != pool.group) return Outcome::kBadGeneve;
    const Outcome unwrapped = Unwrap(pool, sender.member);
    return unwrapped == Outcome::kForwarded ? Balance() : unwrapped;
  }

  // A backend had no socket for a packet that this SLB was unsure of. It did not act on the packet,
  // and the stamp is ours. After the last candidate the first gets it for good, as it may be the
  // answer to a SYN cookie. It was admitted when it first came.
  Outcome ForwardReturned() {
    const Pool* pool = tables_.FindPool(GeneveGroup());
    if (pool == nullptr) return Outcome::kBadGeneve;
    const TargetIndex refuser = SenderIn(*pool).backend;
    if (refuser == TargetIndex::kNone) return Outcome::kGeneveFromStranger;
    if (IsProbe(UdpPayload().subspan(BEAVER_GENEVE_SIZE))) {
      owner_.probe_answers_[static_cast<size_t>(refuser)].Add(1);
      return Outcome::kProbeAnswered;
    }
    Work work{};
    Outcome outcome = Unwrap(*pool, true);
    if (outcome == Outcome::kForwarded) outcome = whole() ? Classify(work) : Outcome::kBadGeneve;
    if (outcome != Outcome::kForwarded) return outcome;
    if (work.service->kind != Service::Kind::kBalanced) return Outcome::kBadGeneve;
    if (IsFenced(*pool)) return Outcome::kFenced;

    const Pool::Candidates candidates = work.service->pool->CandidatesFor(work.slot);
    const auto* tried = std::ranges::find(candidates, refuser);
    const auto* next = tried == candidates.end() ? candidates.begin() : tried + 1;
    const bool more = next != candidates.end() && *next != TargetIndex::kNone;
    const Route route{more ? *next : candidates.front(), more};
    FlowTable::Entry* entry = owner_.all_flows_.Peek(work.hash, work.tcp, tick());
    if (entry != nullptr && packet_.flow.protocol != IPPROTO_ICMP) entry->Set(route);
    owner_.counters_.Add(Outcome::kReturned);
    return Send(work, route);
  }

  Outcome Balance() {
    if (packet_.piece == Packet::Piece::kFirst) {
      owner_.fragments_.Remember(packet_, now_, owner_.released_);
    } else if (!whole() && !owner_.fragments_.Complete(packet_, now_)) {
      return Hold();
    }
    Work work{};
    Outcome outcome = Classify(work);
    if (outcome == Outcome::kForwarded && IsFenced(*work.service->pool)) return RefuseFenced();
    if (outcome == Outcome::kForwarded && work.service->refuses && !GoesOn(work))
      return RefuseDown();
    if (outcome == Outcome::kForwarded && !IsAdmitted(work)) return Outcome::kOverLimit;
    return outcome == Outcome::kForwarded ? Send(work, Pick(work)) : outcome;
  }

  // Limits are for outsiders.
  bool IsAdmitted(const Work& work) {
    return from_group_ || !work.service->pool->limits ||
           owner_.Admit(work, served_.protocol, served_.destination_port(),
                        {work.ip, work.hash, packet_.piece, packet_.fragment_id}, now_);
  }

  bool IsFenced(const Pool& pool) const {
    return pool.fence != v1::FENCE_STAGE_UNSPECIFIED &&
           (pool.fence != v1::FENCE_STAGE_PEERS_ONLY || !from_group_);
  }

  // A reset is no larger than what it answers, so it needs no limit. A backend would take one that
  // bears no stamp for a bypass.
  Outcome RefuseFenced() {
    if (!from_group_ && MayAnswerWithReset(packet_)) SendBack([&] { return MakeReset(packet_); });
    return Outcome::kFenced;
  }

  // Whether it may belong to a connection that a backend still has, or is a drained one's flow.
  bool GoesOn(const Work& work) const {
    if (work.opens_connection) return false;
    const Pool& pool = *work.service->pool;
    const FlowTable::Entry* entry = owner_.all_flows_.Peek(work.hash, work.tcp, tick());
    const TargetIndex known = entry != nullptr ? entry->route().target : TargetIndex::kNone;
    if (work.tcp)
      return pool.Allows(known, Pool::Share::kConnections) ||
             pool.ByHash(work.slot, true).target != TargetIndex::kNone;
    return QuicTargetOf(work) != TargetIndex::kNone ||
           (pool.Allows(known, Pool::Share::kOld) && !pool.Allows(known, Pool::Share::kOldAndNew));
  }

  Outcome RefuseDown() {
    if (from_group_) return Outcome::kRefused;
    if (MayAnswerWithReset(packet_)) {
      SendBack([&] { return MakeReset(packet_); });
    } else if (packet_.flow.protocol == IPPROTO_UDP && MayAnswerWithError(packet_) &&
               owner_.icmp_error_limit_.Allow(now_)) {
      SendBack([&] { return MakePortUnreachable(packet_); });
    }
    return Outcome::kRefused;
  }

  Outcome Hold() {
    if (rte_mbuf* oldest = owner_.fragments_.TakeStale(now_, 1)) {
      owner_.SetAside(oldest, Outcome::kFragment);
    }
    owner_.fragments_.Hold(packet_, std::exchange(mbuf_, nullptr), now_);
    return Outcome::kFragmentHeld;
  }

  // An ICMP error belongs to the flow whose reply it quotes.
  Outcome Classify(Work& work) {
    Flow& flow = served_ = packet_.flow;
    if (IsIcmp(IcmpKind::kError) && whole()) {
      if (const Outcome quote = ParseQuote(packet_, flow); quote != Outcome::kForwarded)
        return quote;
      flow = flow.Reversed();
    } else if (flow.protocol == IPPROTO_ICMP && packet_.piece != Packet::Piece::kLater &&
               !IsIcmp(IcmpKind::kEchoRequest)) {
      return Outcome::kOtherIcmp;
    }
    const Service& service = tables_.FindService(flow);
    if (service.kind == Service::Kind::kNone) return Outcome::kNoService;
    if (service.kind == Service::Kind::kGeneve) return Outcome::kBadGeneve;
    const uint64_t hash = flow.Hash();
    work = {.mbuf = mbuf_,
            .ip = packet_.ip,
            .service = &service,
            .sid = sid_,
            .hash = hash,
            .slot = MaglevTable::SlotOf(service.hash_source ? flow.SourceHash() : hash),
            .length = static_cast<uint16_t>(packet_.length),
            .transport = static_cast<uint16_t>(packet_.piece == Packet::Piece::kLater ||
                                                       packet_.flow.protocol == IPPROTO_ICMP
                                                   ? 0
                                                   : packet_.header_size),
            .tcp = flow.protocol == IPPROTO_TCP,
            .opens_connection = packet_.flow.protocol == IPPROTO_TCP && whole() &&
                                OpensConnection(packet_.transport())};
    return Outcome::kForwarded;
  }

  // Fragments and ICMP may have come to another worker than their flow. ICMP starts no flow, and a
  // backend cannot send back all of a datagram's fragments.
  Route Pick(Work& work) {
    const Pool& pool = *work.service->pool;
    if (work.service->kind == Service::Kind::kOutbound) return {work.service->owner};
    const bool icmp = packet_.flow.protocol == IPPROTO_ICMP;
    FlowTable::Entry* entry =
        whole() && !icmp ? nullptr : owner_.all_flows_.Peek(work.hash, work.tcp, tick());
    Route route = entry != nullptr ? entry->route() : Route();
    if (pool.Allows(route.target, Pool::ShareToKeep(work.tcp)) &&
        QuicTargetOf(work) == TargetIndex::kNone) {
      if (!icmp) entry->Set(route, tick() + owner_.TimeoutOf(work));
    } else if (icmp) {
      route = pool.ByHash(work.slot, work.tcp);
    } else {
      work.place = owner_.flows_.Locate(work.hash, work.tcp);
      route = owner_.PickBackend(work, tick());
    }
    return {route.target, route.unsure && whole()};
  }

  Outcome SendInPieces(Work work, TargetIndex target) {
    std::array<rte_mbuf*, kMostPieces> pieces;
    SetFrame(*mbuf_, packet_.ip, packet_.length);
    const int count = rte_ipv4_fragment_copy_nonseg_packet(mbuf_, pieces.data(), pieces.size(),
                                                           tables_.target(target).longest_packet,
                                                           owner_.options_.buffers);
    if (count <= 0) return count == -ENOMEM ? Outcome::kNoBuffer : Outcome::kTooBig;
    for (rte_mbuf* piece : std::span(pieces.data(), count)) {
      work.mbuf = piece;
      work.ip = rte_pktmbuf_mtod(piece, uint8_t*);
      work.length = piece->data_len;
      SetChecksum(work.ip + ipv4::kChecksum, work.ip, ipv4::HeaderSize(work.ip));
      owner_.Wrap(work, tables_, {target});
    }
    owner_.counters_.Add(Outcome::kFragmented);
    return Outcome::kForwarded;
  }

  Outcome AnswerPing() {
    const uint64_t pseudo_header =
        packet_.v4() ? 0
                     : SumIpv6PseudoHeader(packet_.ip, packet_.transport_size(), IPPROTO_ICMPV6);
    if (!packet_.flow.source.IsUnicast() ||
        FoldChecksum(SumBytes(packet_.transport(), packet_.transport_size()) + pseudo_header) !=
            0xffff) {
      return Outcome::kBadTransportHeader;
    }
    if (!owner_.ping_limit_.Allow(now_)) return Outcome::kPingLimited;
    SendBack([&] { return MakeEchoReply(packet_); });
    return Outcome::kPingAnswered;
  }

  // Sends the IP packet that `make` writes over this one to the router that this one came from.
  template <typename Make>
  void SendBack(Make make) {
    std::array<uint8_t, kEthernetSize + 2 * kVlanTagSize> received;
    std::copy_n(rte_pktmbuf_mtod(mbuf_, const uint8_t*), link_.size, received.begin());
    MacAddress router;
    std::copy_n(&received[ethernet::kSource], router.size(), router.begin());
    const uint16_t type = packet_.v4() ? kEtherTypeIpv4 : kEtherTypeIpv6;
    const std::span<uint8_t> answer = make();
    uint8_t* start = nullptr;
    if (link_.size == kEthernetSize) {  // The driver may have taken the tag off.
      start = Link::Write(answer.data(), router, tables_.self.mac, tables_.self.vlan, type);
    } else {
      start = answer.data() - link_.size;
      Link::Write(start + kEthernetSize, router, tables_.self.mac, 0, 0);
      std::copy(&received[ethernet::kType], &received[link_.size - ethernet::kTypeSize],
                start + ethernet::kType);
      StoreBig(answer.data() - ethernet::kTypeSize, type);
    }
    SetFrame(*mbuf_, start, answer.data() + answer.size() - start);
    owner_.result_.send.Add(std::exchange(mbuf_, nullptr));
  }

  FlowTable::Tick tick() const { return FlowTable::TickAt(now_); }

  Forwarder& owner_;
  rte_mbuf* mbuf_;
  const Tables& tables_;
  const SlbTime now_;
  Link link_;
  Packet packet_;
  Flow served_;  // The flow that it belongs to, once classified.
  SnapshotId sid_;
  bool from_group_ = false;
};

void Forwarder::ProcessRare(rte_mbuf* mbuf, const Tables& tables, SlbTime now) {
  RarePacket packet(*this, mbuf, tables, now);
  const Outcome parsed = packet.Parse();
  packet.Finish(parsed == Outcome::kForwarded ? packet.Dispatch() : parsed);
}

void Forwarder::ProcessMisfit(const Work& work, Route route, const Tables& tables, SlbTime now) {
  RarePacket packet(*this, work.mbuf, tables, now);
  const Outcome parsed = packet.Parse();
  packet.Finish(parsed == Outcome::kForwarded ? packet.Send(work, route) : parsed);
}

// A later fragment releases no others, so `released_` does not grow meanwhile.
void Forwarder::ProcessHeld(const Tables& tables, SlbTime now) {
  for (rte_mbuf* mbuf : released_) ProcessRare(mbuf, tables, now);
  released_.clear();
  while (rte_mbuf* stale = fragments_.TakeStale(now)) SetAside(stale, Outcome::kFragment);
}

void Forwarder::SetAside(rte_mbuf* mbuf, Outcome outcome) {
  counters_.Add(outcome);
  if (outcome == Outcome::kArp || outcome == Outcome::kNeighborDiscovery) {
    result_.neighbor.Add(mbuf);
  } else {
    result_.drop.Add(mbuf);
  }
}

}  // namespace beaver::slb
