#include "ratelimit/server_choice.h"

namespace beaver::ratelimit {
namespace {

constexpr Nanos kBeatInterval = 200ms;
constexpr Nanos kStatusInterval = 500ms;
constexpr Nanos kDoubtAfter = 350ms;
constexpr Nanos kLeaveAfter = 1s;

}  // namespace

void ServerChoice::SetServer(size_t place, Incarnation server, std::string name) {
  if (place >= servers_.size()) servers_.resize(place + 1);
  if (servers_[place].id == server) return;
  servers_[place] = {server, std::move(name)};
  if (chosen_ == place) chosen_.reset();
}

bool ServerChoice::OnHeard(Incarnation server, Time now) {
  bool known = false;
  for (Server& candidate : servers_) {
    if (candidate.id != server) continue;
    candidate.heard = now;
    known = true;
  }
  return known;
}

// One that was heard longer ago may have gone together with the last.
void ServerChoice::Choose(Time now) {
  if (chosen_ && !servers_[*chosen_].WasHeard(kLeaveAfter, now)) chosen_.reset();
  for (size_t step = 0; step < servers_.size(); ++step) {
    const size_t place = (home_ + step) % servers_.size();
    if (place == chosen_) return;
    if (!servers_[place].WasHeard(kDoubtAfter, now) || (chosen_ && place != home_)) continue;
    if (chosen_) servers_[*chosen_].next_beat = now;
    servers_[place].next_beat = now;
    chosen_ = place;
    return;
  }
}

std::vector<ServerChoice::Due> ServerChoice::Poll(Time now) {
  Choose(now);
  const bool in_doubt = !chosen_ || !servers_[*chosen_].WasHeard(kDoubtAfter, now);
  std::vector<Due> due;
  for (Server& server : servers_) {
    const bool with_status = now >= server.next_status;
    if (server.id == Incarnation() || (!in_doubt && !with_status && now < server.next_beat))
      continue;
    const bool is_chosen = server.id == attached();
    server.next_beat = is_chosen ? now + kBeatInterval - 10ms : Time::max();
    if (with_status) server.next_status = now + kStatusInterval - 10ms;
    due.push_back({server.id, is_chosen, with_status});
  }
  return due;
}

bool ServerChoice::Hears(size_t place, Time now) const {
  return place < servers_.size() && servers_[place].WasHeard(kLeaveAfter + kStatusInterval, now);
}

std::vector<Incarnation> ServerChoice::All() const {
  std::vector<Incarnation> all;
  for (const Server& server : servers_) {
    if (server.id != Incarnation()) all.push_back(server.id);
  }
  return all;
}

}  // namespace beaver::ratelimit
