#include "ratelimit/limiter_set.h"

namespace beaver::ratelimit {
namespace {

constexpr uint32_t kSavedLoansVersion = 1;

void AddLoans(const std::string& team, const Limiter& limiter, gossip::SavedLoans& saved) {
  for (const auto& [limit, parts] : limiter.lendings().lent()) {
    gossip::SavedLoans::Loan& loan = *saved.add_loans();
    loan.set_team(team);
    loan.set_limit(limit.value());
    loan.set_parts(parts);
  }
}

}  // namespace

LimiterSet::LimiterSet(Incarnation self, Sealer& sealer, size_t server_count,
                       gossip::SavedLoans saved)
    : self_(self), sealer_(sealer), servers_(server_count), saved_(std::move(saved)) {
  if (saved_.version() != kSavedLoansVersion) saved_.Clear();
}

void LimiterSet::SetTeams(const std::vector<Team>& teams, Time now) {
  // The clock starts again with the host.
  const auto saved_until = [this] { return Time(Nanos(saved_.until_ns())); };
  if (saved_until() <= now || saved_until() > now + 2 * kLenderWaits) saved_.Clear();
  for (auto entry = limiters_.begin(); entry != limiters_.end();) {
    const bool stays = std::ranges::any_of(teams, [&](const Team& team) {
      return team.plan.name == entry->first && team.meters.get() == &entry->second.meters();
    });
    if (!stays) KeepLoans(entry->first, entry->second, now);
    entry = stays ? std::next(entry) : limiters_.erase(entry);
  }
  plans_.clear();
  for (const Team& team : teams) {
    const std::string& name = team.plan.name;
    plans_[name] = team.plan;
    const auto [entry, is_new] = limiters_.try_emplace(name, self_, sealer_, team.meters, now);
    Limiter& limiter = entry->second;
    for (const gossip::SavedLoans::Loan& loan : saved_.loans()) {
      if (is_new && loan.team() == name) {
        limiter.lendings().Inherit(LimitId(loan.limit()), std::min<Parts>(loan.parts(), kSlice),
                                   saved_until());
      }
    }
    for (size_t place = 0; place < servers_.size(); ++place) {
      limiter.servers().SetServer(place, Incarnation(servers_[place].incarnation()),
                                  servers_[place].name());
    }
    limiter.SetPlan(team.plan, servers_.size(), now);
  }
}

// The team may be back before they have ended.
void LimiterSet::KeepLoans(const std::string& team, const Limiter& limiter, Time now) {
  if (limiter.lendings().lent().empty()) return;
  AddLoans(team, limiter, saved_);
  saved_.set_until_ns((now + kLenderWaits).time_since_epoch().count());
}

bool LimiterSet::SetServer(size_t place, const gossip::Card& card, Time now) {
  if (place >= servers_.size() || !sealer_.Learn(card, now)) return false;
  servers_[place] = card;
  for (auto& [name, limiter] : limiters_)
    limiter.servers().SetServer(place, Incarnation(card.incarnation()), card.name());
  return true;
}

void LimiterSet::SetServerCount(size_t count, Time now) {
  servers_.assign(count, {});
  for (auto& [name, limiter] : limiters_) {
    limiter.servers() = {};
    limiter.SetPlan(plans_.at(name), count, now);
  }
}

bool LimiterSet::Hears(size_t place, Time now) const {
  return std::ranges::any_of(
      limiters_, [&](const auto& entry) { return entry.second.servers().Hears(place, now); });
}

void LimiterSet::Poll(Time now) {
  Outbox out;
  for (auto& [name, limiter] : limiters_) {
    if (now < limiter.next_poll()) continue;
    limiter.Poll(now, out);
    SealAll(name, out);
  }
}

Time LimiterSet::next_poll() const {
  Time next = Time::max();
  for (const auto& [name, limiter] : limiters_) next = std::min(next, limiter.next_poll());
  return next;
}

void LimiterSet::Receive(std::string_view bytes, bool relayed, Time now) {
  const auto opened = sealer_.Open(bytes);
  if (const auto* drop = std::get_if<DatagramDrop>(&opened)) return drops_.Add(*drop);
  const auto& [from, datagram] = std::get<Sealer::Opened>(opened);
  const auto limiter = limiters_.find(datagram.team());
  if (limiter == limiters_.end()) return drops_.Add(DatagramDrop::kUnknownGroup);

  Outbox out;
  if (std::ranges::count(servers_, from.value(), &gossip::Card::incarnation) == 0) {
    limiter->second.OnPeer(from, datagram, relayed, now, out);
  } else if (relayed) {
    drops_.Add(DatagramDrop::kUnexpectedType);
  } else if (datagram.has_relay()) {
    Receive(datagram.relay().sealed(), true, now);
  } else {
    limiter->second.OnServer(from, datagram, now, out);
  }
  SealAll(datagram.team(), out);
}

void LimiterSet::SealAll(const std::string& team, Outbox& out) {
  for (Outgoing& outgoing : out) {
    outgoing.datagram.set_team(team);
    Sealed sealed{outgoing.to, sealer_.Seal(outgoing.to, outgoing.datagram)};
    if (outgoing.relay != Incarnation() && !sealed.bytes.empty()) {
      gossip::Datagram carrier;
      carrier.set_team(team);
      carrier.mutable_relay()->set_to(outgoing.to.value());
      carrier.mutable_relay()->set_sealed(std::move(sealed.bytes));
      sealed = {outgoing.relay, sealer_.Seal(outgoing.relay, carrier)};
    }
    if (!sealed.bytes.empty()) output_.push_back(std::move(sealed));
  }
  out.clear();
}

// The time is rounded up, so that the result seldom changes.
gossip::SavedLoans LimiterSet::Loans(Time now) const {
  gossip::SavedLoans loans;
  loans.set_version(kSavedLoansVersion);
  for (const auto& [name, limiter] : limiters_) AddLoans(name, limiter, loans);
  if (!loans.loans().empty()) {
    const auto until = std::chrono::ceil<std::chrono::duration<int64_t, std::deci>>(
        (now + kLenderWaits).time_since_epoch());
    loans.set_until_ns(Nanos(until).count());
  }
  return loans;
}

void LimiterSet::Leave(bool hands_back, Time now) {
  for (auto& [name, limiter] : limiters_) limiter.Leave(hands_back, now);
}

bool LimiterSet::settled() const {
  return std::ranges::all_of(limiters_, [](const auto& entry) { return entry.second.settled(); });
}

void LimiterSet::SayFarewell() {
  Outbox out;
  for (const auto& [name, limiter] : limiters_) {
    limiter.SayFarewell(out);
    SealAll(name, out);
  }
}

std::map<std::string, v1::LimiterStatus> LimiterSet::Status(Time now) const {
  std::map<std::string, v1::LimiterStatus> all;
  for (const auto& [name, limiter] : limiters_) all[name] = limiter.Status(now);
  return all;
}

}  // namespace beaver::ratelimit
