#include "ratelimit/overlay.h"

#include <deque>

namespace beaver::ratelimit {
namespace {

constexpr Nanos kServerBeatInterval = 100ms;
constexpr Nanos kLinkDownAfter = 1s;
constexpr Nanos kForgetServerAfter = 30s;  // A server that lives introduces itself again.
constexpr size_t kMostCopies = 64;

}  // namespace

Overlay::Overlay(Incarnation self, const std::string& name) : self_(self) {
  copies_[self_].advert.set_name(name);
  Republish();
}

void Overlay::AddServer(Incarnation server, Time now) { links_[server].last_known = now; }

void Overlay::SetOwnTeams(google::protobuf::RepeatedPtrField<gossip::Advert::Team> teams) {
  *copies_[self_].advert.mutable_teams() = std::move(teams);
  Republish();
}

void Overlay::Republish() {
  Copy& own = copies_[self_];
  std::string bytes = own.advert.SerializeAsString();
  if (own.version != 0 && bytes == own.bytes) return;
  own.bytes = std::move(bytes);
  ++own.version;
  FindRoutes();
}

// A link counts only if both ends list it. So the last advert of a server that has gone does no
// harm.
void Overlay::FindRoutes() {
  ++edition_;
  next_hops_ = {{self_, self_}};
  for (std::deque<Incarnation> queue = {self_}; !queue.empty(); queue.pop_front()) {
    const Incarnation near = queue.front();
    for (const uint64_t number : copies_.at(near).advert.neighbors()) {
      const Incarnation far(number);
      const auto copy = copies_.find(far);
      if (copy == copies_.end() || next_hops_.contains(far) ||
          std::ranges::count(copy->second.advert.neighbors(), near.value()) == 0) {
        continue;
      }
      next_hops_[far] = near == self_ ? far : next_hops_.at(near);
      queue.push_back(far);
    }
  }
}

void Overlay::Poll(Time now, Outbox& out) {
  std::erase_if(links_, [&](const auto& entry) {
    return now - entry.second.last_known > kForgetServerAfter;
  });
  for (const auto& [server, hop] : next_hops_) copies_.at(server).last_wanted = now;
  std::erase_if(copies_, [&](const auto& entry) {
    return now - entry.second.last_wanted > kForgetServerAfter;
  });

  gossip::Advert& own = copies_.at(self_).advert;
  const std::vector<uint64_t> before(own.neighbors().begin(), own.neighbors().end());
  own.clear_neighbors();
  for (auto& [server, link] : links_) {
    if (link.heard && now - *link.heard >= kLinkDownAfter) link.heard.reset();
    if (link.heard && link.hears_us) own.add_neighbors(server.value());
  }
  if (!std::ranges::equal(before, own.neighbors())) Republish();

  if (now < next_beat_ && edition_ == announced_edition_) return;
  next_beat_ = now + kServerBeatInterval - 10ms;
  announced_edition_ = edition_;
  for (const auto& [server, link] : links_) {
    gossip::ServerBeat& beat = *out.emplace_back(server).datagram.mutable_server_beat();
    beat.set_hears_you(link.heard.has_value());
    for (const auto& [known, hop] : next_hops_)
      (*beat.mutable_versions())[known.value()] = copies_.at(known).version;
  }
}

void Overlay::OnDatagram(Incarnation server, const gossip::Datagram& datagram, Time now,
                         Outbox& out) {
  if (datagram.has_server_beat()) OnBeat(server, datagram.server_beat(), now, out);
  if (datagram.has_page()) OnPage(server, datagram.page(), out);
  if (!datagram.has_fetch()) return;
  const auto copy = copies_.find(Incarnation(datagram.fetch().subject()));
  if (copy != copies_.end() && copy->second.version == datagram.fetch().version())
    ServePages(datagram.fetch(), copy->second.bytes, server, "", out);
}

void Overlay::OnBeat(Incarnation server, const gossip::ServerBeat& beat, Time now, Outbox& out) {
  links_[server] = {now, now, beat.hears_you()};
  const std::map<uint64_t, uint64_t> versions(beat.versions().begin(), beat.versions().end());
  for (const auto& [number, version] : versions) {
    const Incarnation subject(number);
    if (subject == self_ || (copies_.size() >= kMostCopies && !copies_.contains(subject))) continue;
    Copy& copy = copies_[subject];
    copy.last_wanted = now;
    if (version <= copy.version || version < copy.pages.version()) continue;
    copy.pages.Want(number, version);
    *out.emplace_back(server).datagram.mutable_fetch() = copy.pages.NextFetch();
  }
}

void Overlay::OnPage(Incarnation server, const gossip::Page& page, Outbox& out) {
  const auto found = copies_.find(Incarnation(page.subject()));
  if (found == copies_.end()) return;
  Copy& copy = found->second;
  std::optional<std::string> bytes = copy.pages.Add(page);
  if (copy.pages.awaits_fetch())
    *out.emplace_back(server).datagram.mutable_fetch() = copy.pages.NextFetch();
  gossip::Advert advert;
  if (!bytes || !advert.ParseFromString(*bytes)) return;
  copy.version = page.version();
  copy.advert = std::move(advert);
  copy.bytes = *std::move(bytes);
  FindRoutes();
}

std::map<Incarnation, const gossip::Advert*> Overlay::Adverts() const {
  std::map<Incarnation, const gossip::Advert*> adverts;
  for (const auto& [server, hop] : next_hops_) adverts[server] = &copies_.at(server).advert;
  return adverts;
}

Incarnation Overlay::NextHop(Incarnation server) const {
  const auto hop = next_hops_.find(server);
  return hop == next_hops_.end() ? Incarnation() : hop->second;
}

bool Overlay::IsNeighbor(Incarnation server) const {
  return std::ranges::count(copies_.at(self_).advert.neighbors(), server.value()) != 0;
}

}  // namespace beaver::ratelimit
