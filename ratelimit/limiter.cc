#include "ratelimit/limiter.h"

#include <algorithm>
#include <cmath>

#include "common/model/limits.h"

namespace beaver::ratelimit {
namespace {

constexpr Nanos kLongestPollInterval = 100ms;
constexpr size_t kPartners = 4;
constexpr size_t kMostSilentPeers = 32;  // Beyond that the view is over, and more are not sought.
constexpr size_t kMostBlindAsks = 256;
constexpr Nanos kNewViewPatience = 2500ms;
constexpr size_t kMostClientDatagrams = 32;
constexpr int kClientsInDatagram = 80;

Parts ToParts(double slices) { return std::llround(slices * kSlice); }

}  // namespace

Limiter::Limiter(Incarnation self, Sealer& sealer, std::shared_ptr<Meters> meters, Time now)
    : self_(self),
      sealer_(sealer),
      meters_(std::move(meters)),
      created_(now),
      last_round_(now),
      next_poll_(now),
      last_poll_(now) {}

void Limiter::SetPlan(TeamPlan plan, size_t server_count, Time now) {
  plan_ = std::move(plan);
  servers_.SetHome(plan_.rank * server_count / std::max<size_t>(plan_.size, 1));
  meters_->SetLimits(plan_.limits);
  std::map<LimitId, Share> old = std::exchange(shares_, {});
  // If this daemon was in the team before, the totals that its peers have of it are void.
  revision_ = created_.time_since_epoch().count();
  for (const v1::Limit& limit : plan_.limits) {
    const LimitId id = IdOf(limit);
    shares_.insert(old.extract(id));
    shares_.try_emplace(id, limit, Demand(IsBandwidth(limit))).first->second.limit = limit;
    if (!limit.per_client()) revision_ += StableHash(id.value());
  }
  EndLoansOutsideView();
  Publish(now);
}

double Limiter::SliceRate(const v1::Limit& limit) const {
  size_t count = std::max<size_t>(plan_.size, Shares() ? view_.size() : 1);
  if (limit.available_on_partition() &&
      !leaving_) {  // In a panic, its side is those that it hears.
    count = view_.size() - (panic_ ? std::min(links_.silent_peers(), view_.size() - 1) : 0);
  }
  return RateOf(limit) / static_cast<double>(count);
}

Parts Limiter::Holding(LimitId limit) const {
  return kSlice - lendings_.Lent(limit) + borrowings_.Held(limit);
}

// Only its own slice can be lent. What it has borrowed and does not need, it gives back.
Parts Limiter::Spare(LimitId limit) const {
  const auto share = shares_.find(limit);
  if (!Shares() || share == shares_.end() || share->second.limit.per_client()) return 0;
  const Parts spare = kSlice - lendings_.Lent(limit) - ToParts(share->second.demand.keep());
  return spare > kSlice / 256 ? spare : 0;
}

Allowance Limiter::AllowanceOf(LimitId id, const v1::Limit& limit, Time now) const {
  if (hands_back_) return Allowance::Fixed(0);
  const double slice = SliceRate(limit);
  if (limit.per_client()) {
    const Time until = last_poll_ + kLoanTime;
    if (limit.available_on_partition())
      return {RateOf(limit), until, RateOf(limit), until, RateOf(limit)};
    return {slice * static_cast<double>(Shares() ? view_.size() : 1), until, slice, until, slice};
  }
  const auto rate_of = [&](Parts parts) {
    return std::min(slice * static_cast<double>(std::max<Parts>(parts, 0)) / kSlice, RateOf(limit));
  };
  const Parts lent = lendings_.Lent(id);
  // It moves on only with each poll, so that few datagrams need a new edition.
  const Time lent_until = std::max(now, last_poll_ + kLongestPollInterval) + kLenderWaits;
  const Time until = std::min(borrowings_.until(), lent == 0 ? Time::max() : lent_until);
  return {rate_of(Holding(id)), until, rate_of(kSlice - lent), lent == 0 ? until : lent_until,
          slice};
}

void Limiter::Publish(Time now) {
  for (const auto& [id, share] : shares_)
    meters_->Publish(id, AllowanceOf(id, share.limit, now), now);
}

void Limiter::Poll(Time now, Outbox& out) {
  const int64_t polls = (plan_.interval + kLongestPollInterval - 1ns) / kLongestPollInterval;
  const Nanos step = plan_.interval / polls;
  next_poll_ = std::max(next_poll_ + step, now + step / 2);
  last_poll_ = now;
  confirmed_recalls_.clear();

  std::set<Incarnation> due;
  std::set<Incarnation> pushed;
  links_.Poll(now, due);
  CheckBreaker(now);
  client_totals_.Expire(now);
  if (now - last_round_ >= plan_.interval - step / 2) RunRound(now, pushed, out);
  borrowings_.Poll(now, due);
  lendings_.Poll(now, due);
  Publish(now);

  due.insert(pushed.begin(), pushed.end());
  for (const Incarnation peer : due) SendExchange(peer, pushed.contains(peer), now, out);
  SendBeats(now, out);
  SendFetch(true, out);
}

// The gossip goes on in a panic. So with no server, the view is back when its members are.
void Limiter::CheckBreaker(Time now) {
  if (!links_.failed()) {
    tripped_since_.reset();
  } else if (!tripped_since_) {
    tripped_since_ = now;
  }
  const bool awaits_view = servers_.attached() != Incarnation() && !panic_;
  panic_ = tripped_since_ && (!awaits_view || now - *tripped_since_ >= kNewViewPatience);
  if (panic_) EndLoansOutsideView();
}

void Limiter::RunRound(Time now, std::set<Incarnation>& pushed, Outbox& out) {
  const Nanos length = now - std::exchange(last_round_, now);
  for (auto& [id, share] : shares_) {
    const Usage usage = meters_->Read(id, length);
    share.flows = usage.flows;
    share.demand.Update({usage, length, now, SliceRate(share.limit), Shares() ? view_.size() : 1,
                         EstimateMean(id, share)});
    gossip_.SetValue(id, share.demand.claim());
    if (Shares() && !share.limit.per_client()) Rebalance(id, share, now);
    share.means.clear();
    share.spares.clear();
  }
  const std::vector<Incarnation> partners = ChoosePartners(now);
  gossip_.Push(partners);
  pushed.insert(partners.begin(), partners.end());
  ReportClients(length, now, out);
}

// A change in one limiter's demand stays near it for a few rounds, where it looks many times its
// size. Few peers are that near, so the median is spared.
std::optional<double> Limiter::EstimateMean(LimitId limit, const Share& share) const {
  std::vector<double> means;
  for (const auto& [peer, mean] : share.means) means.push_back(mean);
  if (const std::optional<double> own = gossip_.Mean(limit)) means.push_back(*own);
  if (means.empty()) return std::nullopt;
  std::ranges::sort(means);
  return (means[means.size() / 2] + means[(means.size() - 1) / 2]) / 2;
}

// A blacklisted peer stays a partner, by relay. Otherwise two parts of a view that only the servers
// join would never learn each other's demand.
std::vector<Incarnation> Limiter::ChoosePartners(Time now) {
  const std::vector<Incarnation>& peers = view_.peers();
  std::vector<Incarnation> partners;
  if (leaving_ || peers.empty() || links_.silent_peers() >= kMostSilentPeers) return partners;
  const bool few = peers.size() <= 2 * kPartners;
  const size_t first = random_() % peers.size();
  for (size_t i = 0; i < std::min(peers.size(), 2 * kPartners) && partners.size() < kPartners;
       ++i) {
    const Incarnation peer = peers[(few ? first + i : random_()) % peers.size()];
    if (links_.TakesMass(peer, now) && std::ranges::count(partners, peer) == 0)
      partners.push_back(peer);
  }
  return partners;
}

void Limiter::Rebalance(LimitId limit, const Share& share, Time now) {
  const Parts target = ToParts(share.demand.target());
  const Parts keep = ToParts(share.demand.keep());
  const Parts slack = std::max(target, kSlice) / 128;
  const Parts borrowed = borrowings_.Held(limit);
  const Parts lent = lendings_.Lent(limit);
  if (borrowed != 0 && Holding(limit) > keep + (keep > kSlice ? slack : 0))
    borrowings_.GiveBack(limit, Holding(limit) - keep);
  const Parts lendable = std::max<Parts>(kSlice - target, 0);
  if (lent > lendable + (lendable > 0 ? slack : 0)) lendings_.RecallDownTo(limit, lendable);
  if (const Parts lacking = target - kSlice - borrowed; lacking > slack)
    Borrow(limit, share, lacking, now);
}

// From the peers that have offered most, and for a large need also from others, in turn.
void Limiter::Borrow(LimitId limit, const Share& share, Parts lacking, Time now) {
  std::vector<std::pair<Parts, Incarnation>> offers;
  for (const auto& [peer, spare] : share.spares) offers.emplace_back(spare, peer);
  std::ranges::sort(offers, std::greater());
  for (const auto& [spare, peer] : offers) {
    if (lacking <= 0) return;
    if (spare > 0 && view_.Has(peer) && borrowings_.AskForMore(peer, limit, lacking, now))
      lacking -= spare;
  }
  const std::vector<Incarnation>& peers = view_.peers();
  size_t asks = std::min<size_t>(std::max<Parts>(2 * lacking / kSlice, 0), kMostBlindAsks);
  for (size_t looks = 0; asks > 0 && looks < peers.size(); ++looks) {
    const Incarnation peer = peers[next_to_ask_++ % peers.size()];
    if (borrowings_.HeldFrom(peer, limit) < kSlice * 31 / 32 && links_.TakesMass(peer, now) &&
        borrowings_.AskForMore(peer, limit, lacking, now)) {
      --asks;
    }
  }
}

void Limiter::ReportClients(Nanos length, Time now, Outbox& out) {
  const ClientCensus::Busiest busiest = meters_->BusiestClients(length, view_.size());
  if (!Shares() || view_.peers().empty()) return;
  for (const auto& [id, share] : shares_) {
    std::multimap<Incarnation, gossip::ClientRates> reports;
    for (const auto& [client, rate] : busiest[meters_->NumberOf(id)]) {
      const Incarnation home = view_.HomeOf(client);
      auto [report, end] = reports.equal_range(home);
      while (report != end && report->second.clients_size() == kClientsInDatagram) ++report;
      if (report == end && reports.size() == kMostClientDatagrams) continue;
      if (report == end) report = reports.emplace(home, gossip::ClientRates());
      report->second.set_limit(id.value());
      report->second.add_clients(client);
      report->second.add_rates(rate);
    }
    for (auto& [home, report] : reports) {
      if (home == self_) {
        meters_->SetClientTotals(client_totals_.Add(self_, report, ClientReportsLastUntil(now)));
        continue;
      }
      gossip::Datagram datagram;
      *datagram.mutable_client_rates() = std::move(report);
      SendToPeer(home, std::move(datagram), out);
    }
  }
}

// Until the list of a new view has come, any member of the last one may be in it.
void Limiter::EndLoansOutsideView() {
  const auto stays = [&](Incarnation peer) { return Shares() && view_.WasListed(peer); };
  borrowings_.EndAllBut(
      [&](Incarnation lender, LimitId limit) { return stays(lender) && shares_.contains(limit); });
  lendings_.RecallAllBut(stays);
}

void Limiter::OnViewChange(const gossip::ViewId& before) {
  if (!IsSame(before, view_.id())) {
    std::vector<LimitId> limits;
    for (const auto& [id, share] : shares_) {
      if (!share.limit.per_client()) limits.push_back(id);
    }
    gossip_ = PushSum(std::move(limits));
    for (auto& [id, share] : shares_) {
      gossip_.SetValue(id, share.demand.claim());
      share.demand.Restart();
      share.means.clear();
    }
    tripped_since_.reset();
    panic_ = false;
    links_.OnNewView();
  }
  links_.Forget([&](Incarnation peer) { return !view_.WasListed(peer); });
  EndLoansOutsideView();
}

void Limiter::Leave(bool hands_back, Time now) {
  leaving_ = true;
  hands_back_ = hands_back;
  EndLoansOutsideView();
  Publish(now);
  next_poll_ = now;
}

v1::LimiterStatus Limiter::Status(Time now) const {
  constexpr int kMostNamedCuts = 3;
  v1::LimiterStatus status;
  if (Shares()) {
    status.set_view(fmt::format("{}-{:04x}", view_.id().number(), view_.id().digest() >> 48));
    status.set_view_size(view_.size());
  }
  status.set_team_size(std::max<size_t>(plan_.size, status.view_size()));
  status.set_server(servers_.attached_name());
  for (const Incarnation peer : links_.LastingCuts(now)) {
    status.set_cut_links(status.cut_links() + 1);
    if (status.cut_from_size() < kMostNamedCuts) status.add_cut_from(view_.NameOf(peer));
  }
  for (const v1::Limit& limit : plan_.limits) {
    const LimitId id = IdOf(limit);
    const Share& share = shares_.at(id);
    const Meters::Totals totals = meters_->Count(id);
    const int scale = IsBandwidth(limit) ? 8 : 1;
    v1::LimitUse& use = *status.add_limits();
    use.set_name(limit.name());
    use.set_share(scale * AllowanceOf(id, limit, now).rate);
    use.set_demand(scale * share.demand.rate());
    use.set_passing(scale * share.demand.passing());
    use.set_passed(scale * totals.passed);
    use.set_dropped(totals.dropped_packets);
    use.set_flows(share.flows);
  }
  return status;
}

}  // namespace beaver::ratelimit
