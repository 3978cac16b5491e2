#include "ratelimit/server.h"

#include "common/model/limits.h"
#include "common/model/names.h"

namespace beaver::ratelimit {
namespace {

constexpr Nanos kDetachAfter = 1500ms;
constexpr Nanos kUnheardAfter = 3s;
constexpr Nanos kFarewellsLast = 1h;  // Until a leader has had time to act on an SLB's.
constexpr size_t kMostFarewells = 256;
constexpr size_t kMostTeams = 4 * kMaxLimits;
constexpr uint32_t kMostHops = 8;
constexpr uint64_t kHighestViewNumber = uint64_t{1} << 62;

bool MayJoin(const gossip::Card& card, const std::string& own_group, const std::string& team) {
  if (card.kind() == gossip::Card::KIND_BACKEND) return team == TeamName(own_group, true);
  const std::string group = team.substr(0, team.find('/'));
  return card.kind() == gossip::Card::KIND_SLB && ParseName(group).ok() &&
         team == TeamName(group, false);
}

}  // namespace

bool Server::Introduce(const gossip::Card& card, const std::string& group, Time now) {
  if (!sealer_.Learn(card, now)) return false;
  const Incarnation node(card.incarnation());
  acquaintances_[node] = {card, group, now + kIntroductionLasts};
  if (card.kind() == gossip::Card::KIND_CONTROLLER) overlay_.AddServer(node, now);
  return true;
}

void Server::OnDatagram(std::string_view bytes, Time now) {
  const auto opened = sealer_.Open(bytes);
  if (const auto* drop = std::get_if<DatagramDrop>(&opened)) return drops_.Add(*drop);
  const auto& [from, datagram] = std::get<Sealer::Opened>(opened);
  const auto sender = acquaintances_.find(from);
  if (sender == acquaintances_.end()) return drops_.Add(DatagramDrop::kWrongIncarnation);
  if (sender->second.card.kind() != gossip::Card::KIND_CONTROLLER) {
    if (const auto drop = OnLimiter(sender->second, datagram, now)) drops_.Add(*drop);
  } else if (datagram.has_relay()) {
    PassOn(datagram);
  } else {
    overlay_.OnDatagram(from, datagram, now, out_);
  }
}

std::optional<DatagramDrop> Server::OnLimiter(const Acquaintance& sender,
                                              const gossip::Datagram& datagram, Time now) {
  const std::string& name = datagram.team();
  if (!MayJoin(sender.card, sender.group, name) ||
      (teams_.size() >= kMostTeams && !teams_.contains(name))) {
    return DatagramDrop::kUnknownGroup;
  }
  if (datagram.beat().view().number() > kHighestViewNumber) return DatagramDrop::kBadField;
  const Incarnation limiter(sender.card.incarnation());
  Team& team = teams_[name];
  const ViewAgreement& agreement = team.agreement;
  if (datagram.has_beat()) {
    OnBeat(sender.card, name, team, datagram.beat(), now);
  } else if (datagram.has_relay()) {
    PassOn(datagram);
  } else if (!datagram.has_fetch()) {
    return DatagramDrop::kUnexpectedType;
  } else if (agreement.InView(limiter) && datagram.fetch().subject() == agreement.view().digest() &&
             datagram.fetch().version() == agreement.view().number()) {
    ServePages(datagram.fetch(), agreement.view_bytes(), limiter, name, out_);
  }
  return std::nullopt;
}

void Server::OnBeat(const gossip::Card& sender, const std::string& name, Team& team,
                    const gossip::Beat& beat, Time now) {
  const Incarnation limiter(sender.incarnation());
  if (team.farewells.contains(limiter)) return;
  if (beat.farewell()) {
    team.limiters.erase(limiter);
    if (team.farewells.size() == kMostFarewells)
      team.farewells.erase(
          std::ranges::min_element(team.farewells, {}, [](auto& e) { return e.second; }));
    team.farewells[limiter] =
        now + (sender.kind() == gossip::Card::KIND_SLB ? kFarewellsLast : kUnheardAfter);
    advert_is_stale_ = true;
    return;
  }
  Heard& heard = team.limiters[limiter];
  if (beat.attached() != heard.beat.attached() || beat.revision() != heard.beat.revision() ||
      sender.endpoint() != heard.card.endpoint()) {
    heard.card = sender;
    advert_is_stale_ = true;
  }
  heard.beat = beat;
  heard.when = now;
  if (beat.has_status()) {
    heard.report = {std::move(*heard.beat.mutable_status())};
    for (const uint32_t limit : beat.limits()) heard.report->limits.emplace_back(limit);
  }
  Answer(limiter, name, team);
}

void Server::Answer(Incarnation limiter, const std::string& name, const Team& team) {
  gossip::Datagram& datagram = out_.emplace_back(limiter).datagram;
  datagram.set_team(name);
  gossip::BeatAnswer& answer = *datagram.mutable_beat_answer();
  if (team.limiters.at(limiter).beat.attached() && team.agreement.InView(limiter))
    *answer.mutable_view() = team.agreement.view();
}

void Server::PassOn(const gossip::Datagram& datagram) {
  const auto team = teams_.find(datagram.team());
  if (team == teams_.end() || datagram.relay().hops() >= kMostHops) return;
  const Incarnation to(datagram.relay().to());
  const auto here = team->second.limiters.find(to);
  const Incarnation next = here != team->second.limiters.end() && here->second.beat.attached()
                               ? to
                               : overlay_.NextHop(team->second.agreement.ServerOf(to));
  if (next == Incarnation() || next == self_) return;
  out_.emplace_back(next, datagram).datagram.mutable_relay()->set_hops(datagram.relay().hops() + 1);
}

void Server::Poll(Time now) {
  Expire(now);
  Advertise();
  for (auto& [name, team] : teams_) Agree(team, now);
  Advertise();
  for (auto& [name, team] : teams_) {
    if (!team.agreement.Deliver()) continue;
    for (const auto& [limiter, heard] : team.limiters) {
      if (heard.beat.attached()) Answer(limiter, name, team);
    }
  }
  overlay_.Poll(now, out_);
}

void Server::Expire(Time now) {
  std::erase_if(acquaintances_, [&](const auto& entry) { return entry.second.until <= now; });
  for (auto& [name, team] : teams_) {
    for (auto& [limiter, heard] : team.limiters) {
      if (!heard.beat.attached() || now - heard.when < kDetachAfter) continue;
      heard.beat.set_attached(false);
      advert_is_stale_ = true;
    }
    std::erase_if(team.limiters,
                  [&](const auto& entry) { return now - entry.second.when >= kUnheardAfter; });
    if (std::erase_if(team.farewells, [&](const auto& entry) { return entry.second <= now; }) != 0)
      advert_is_stale_ = true;
  }
  const auto unused = [](const auto& entry) {
    const Team& team = entry.second;
    return team.limiters.empty() && team.farewells.empty() && team.agreement.idle();
  };
  if (std::erase_if(teams_, unused) != 0) advert_is_stale_ = true;
}

void Server::Agree(Team& team, Time now) {
  ViewAgreement::Held held;
  for (const auto& [limiter, heard] : team.limiters) {
    if (!heard.beat.attached()) continue;
    const gossip::ViewId& view = heard.beat.view();
    if (IsLater(view, held.latest)) held.latest = view;
    if (heard.beat.tripped() && IsLater(view, held.tripped)) held.tripped = view;
    held.largest = std::max<size_t>(held.largest, view.size());
  }
  if (team.agreement.Propose(held, now)) advert_is_stale_ = true;
}

// Of two runs with one name, the one that was heard last is the one that lives.
void Server::Advertise() {
  if (std::exchange(advert_is_stale_, false)) {
    google::protobuf::RepeatedPtrField<gossip::Advert::Team> adverts;
    for (const auto& [name, team] : teams_) {
      gossip::Advert::Team& advert = *adverts.Add();
      advert.set_name(name);
      *advert.mutable_proposal() = team.agreement.proposal();
      for (const auto& [limiter, until] : team.farewells) advert.add_farewells(limiter.value());
      std::map<std::string, const Heard*> attached;
      for (const auto& [limiter, heard] : team.limiters) {
        const Heard*& latest = attached[heard.card.name()];
        if (latest == nullptr || heard.when > latest->when) latest = &heard;
      }
      for (const auto& [limiter_name, heard] : attached) {
        if (!heard->beat.attached()) continue;
        gossip::Advert::Member& member = *advert.add_members();
        *member.mutable_card() = heard->card;
        member.set_revision(heard->beat.revision());
      }
    }
    overlay_.SetOwnTeams(std::move(adverts));
  }
  if (std::exchange(read_edition_, overlay_.edition()) != overlay_.edition()) ReadAdverts();
}

void Server::ReadAdverts() {
  const std::map<Incarnation, const gossip::Advert*> adverts = overlay_.Adverts();
  std::map<std::string, std::map<Incarnation, const gossip::Advert::Team*>> by_team;
  for (const auto& [server, advert] : adverts) {
    for (const gossip::Advert::Team& team : advert->teams()) {
      by_team[team.name()][server] = &team;
      if (!team.members().empty() || !team.farewells().empty()) teams_.try_emplace(team.name());
    }
  }
  for (auto& [name, team] : teams_) {
    for (const auto& [server, advert] : adverts) by_team[name].try_emplace(server, nullptr);
    team.agreement.SetAdverts(by_team[name]);
  }
}

std::vector<Sealed> Server::TakeOutput() {
  std::vector<Sealed> output;
  for (const Outgoing& outgoing : std::exchange(out_, {})) {
    std::string bytes = sealer_.Seal(outgoing.to, outgoing.datagram);
    if (!bytes.empty()) output.push_back({outgoing.to, std::move(bytes)});
  }
  return output;
}

std::map<std::string, Server::Report> Server::Reports(const std::string& team) const {
  std::map<std::string, Report> reports;
  const auto found = teams_.find(team);
  if (found == teams_.end()) return reports;
  std::map<std::string, Time> latest;
  for (const auto& [limiter, heard] : found->second.limiters) {
    const std::string& name = heard.card.name();
    if (!heard.report || heard.when < latest[name]) continue;
    latest[name] = heard.when;
    reports[name] = *heard.report;
    reports[name].status.set_name(name);
  }
  return reports;
}

std::set<std::string> Server::IndirectServers() const {
  std::set<std::string> names;
  for (const auto& [server, advert] : overlay_.Adverts()) {
    if (overlay_.NextHop(server) != server) names.insert(advert->name());
  }
  return names;
}

bool Server::HasLeft(const std::string& name, Incarnation limiter) const {
  return std::ranges::any_of(
      teams_, [&](const auto& entry) { return entry.second.agreement.HasLeft(name, limiter); });
}

}  // namespace beaver::ratelimit
