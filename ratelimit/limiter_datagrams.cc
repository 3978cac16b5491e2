// The part of Limiter that sends and receives.

#include <cmath>

#include "ratelimit/limiter.h"

namespace beaver::ratelimit {

void Limiter::SendBeats(Time now, Outbox& out) {
  for (const ServerChoice::Due& due : servers_.Poll(now)) {
    gossip::Beat& beat = *out.emplace_back(due.server).datagram.mutable_beat();
    beat.set_attached(due.attached);
    *beat.mutable_view() = view_.id();
    beat.set_tripped(tripped_since_.has_value());
    beat.set_revision(revision_);
    if (!due.with_status) continue;
    // With the names, it might not fit.
    *beat.mutable_status() = Status(now);
    for (int i = 0; i < beat.status().limits_size(); ++i) {
      beat.mutable_status()->mutable_limits(i)->clear_name();
      beat.add_limits(IdOf(plan_.limits[i]).value());
    }
  }
}

void Limiter::SayFarewell(Outbox& out) const {
  for (const Incarnation server : servers_.All())
    out.emplace_back(server).datagram.mutable_beat()->set_farewell(true);
}

void Limiter::SendFetch(bool again, Outbox& out) {
  if (servers_.attached() == Incarnation()) return;
  if (std::optional<gossip::Fetch> fetch = view_.NextFetch(again))
    *out.emplace_back(servers_.attached()).datagram.mutable_fetch() = *std::move(fetch);
}

void Limiter::OnServer(Incarnation server, const gossip::Datagram& datagram, Time now,
                       Outbox& out) {
  if (!servers_.OnHeard(server, now) || server != servers_.attached()) return;
  const gossip::ViewId before = view_.id();
  view_.OnOffer(datagram.beat_answer().view());
  if (datagram.has_page() && view_.OnPage(datagram.page(), sealer_, now)) {
    OnViewChange(before);
    Publish(now);
  }
  SendFetch(false, out);
}

void Limiter::SendToPeer(Incarnation peer, gossip::Datagram datagram, Outbox& out) const {
  if (links_.IsCut(peer) && servers_.attached() != Incarnation())
    out.push_back({peer, datagram, servers_.attached()});
  out.push_back({peer, std::move(datagram)});
}

// By the way that the question came, so that a direct answer proves the link both ways.
void Limiter::Reply(Incarnation peer, gossip::Datagram datagram, bool relayed, Outbox& out) const {
  if (relayed && servers_.attached() == Incarnation()) return;
  out.push_back({peer, std::move(datagram), relayed ? servers_.attached() : Incarnation()});
}

void Limiter::WriteOffers(google::protobuf::RepeatedPtrField<gossip::Offer>& offers) const {
  for (const auto& [id, share] : shares_) {
    if (share.limit.per_client()) continue;
    gossip::Offer& offer = *offers.Add();
    offer.set_limit(id.value());
    offer.set_spare(Spare(id));
    if (const std::optional<double> mean = gossip_.Mean(id)) offer.set_mean(*mean);
  }
}

void Limiter::TakeOffers(Incarnation peer,
                         const google::protobuf::RepeatedPtrField<gossip::Offer>& offers) {
  for (const gossip::Offer& offer : offers) {
    const auto share = shares_.find(LimitId(offer.limit()));
    if (share == shares_.end()) continue;
    share->second.spares[peer] = std::min<Parts>(offer.spare(), kSlice);
    if (offer.has_mean() && std::isfinite(offer.mean())) share->second.means[peer] = offer.mean();
  }
}

void Limiter::SendExchange(Incarnation peer, bool pushed, Time now, Outbox& out) {
  gossip::Datagram datagram;
  gossip::Exchange& exchange = *datagram.mutable_exchange();
  last_number_ = std::max<uint64_t>(last_number_ + 1, now.time_since_epoch().count());
  exchange.set_number(last_number_);
  borrowings_.Write(peer, exchange);
  lendings_.Write(peer, exchange);
  if (view_.Has(peer)) {
    *exchange.mutable_view() = view_.id();
    gossip_.Write(peer, exchange);
    WriteOffers(*exchange.mutable_offers());
    links_.OnSent(peer, exchange.number(), pushed, now);
  }
  SendToPeer(peer, std::move(datagram), out);
}

void Limiter::OnPeer(Incarnation peer, const gossip::Datagram& datagram, bool relayed, Time now,
                     Outbox& out) {
  if (datagram.has_exchange()) return OnExchange(peer, datagram.exchange(), relayed, now, out);
  if (datagram.has_exchange_answer())
    return OnAnswer(peer, datagram.exchange_answer(), relayed, now);
  if (!view_.WasListed(peer)) return;
  if (datagram.has_client_totals()) return meters_->SetClientTotals(datagram.client_totals());
  if (!datagram.has_client_rates()) return;
  gossip::Datagram reply;
  *reply.mutable_client_totals() =
      client_totals_.Add(peer, datagram.client_rates(), ClientReportsLastUntil(now));
  Reply(peer, std::move(reply), relayed, out);
}

// One that is in another view may still give back, or recall.
void Limiter::OnExchange(Incarnation peer, const gossip::Exchange& exchange, bool relayed, Time now,
                         Outbox& out) {
  const gossip::ViewId before = view_.id();
  if (exchange.has_view() && view_.OnPeer(peer, exchange.view())) OnViewChange(before);
  const bool same_view = view_.Has(peer) && IsSame(exchange.view(), view_.id());

  gossip::Datagram reply;
  gossip::ExchangeAnswer& answer = *reply.mutable_exchange_answer();
  answer.set_number(exchange.number());
  const auto spare = [&](LimitId limit) { return same_view ? Spare(limit) : 0; };
  if (!lendings_.OnExchange(peer, exchange, spare, now, answer)) return;
  const bool recalled = borrowings_.OnRecall(peer, exchange);
  if (same_view) {
    *answer.mutable_view() = view_.id();
    WriteOffers(*answer.mutable_offers());  // With an estimate that this push has not yet moved.
    gossip_.Take(peer, exchange);
    TakeOffers(peer, exchange.offers());
  }
  Publish(now);
  Reply(peer, std::move(reply), relayed, out);
  // Two that recall from each other would otherwise never stop.
  if (recalled && confirmed_recalls_.insert(peer).second) SendExchange(peer, false, now, out);
}

void Limiter::OnAnswer(Incarnation peer, const gossip::ExchangeAnswer& answer, bool relayed,
                       Time now) {
  if (answer.number() > last_number_) return;
  const bool same_view = view_.Has(peer) && IsSame(answer.view(), view_.id());
  links_.OnAnswer(peer, answer.number(), same_view, relayed, now);
  borrowings_.OnAnswer(peer, answer);
  if (same_view) TakeOffers(peer, answer.offers());
  Publish(now);
}

}  // namespace beaver::ratelimit
