#pragma once

#include <map>
#include <set>

#include "ratelimit/pages.h"

namespace beaver::ratelimit {

// The links between membership servers. Each server floods an advert of all that it knows at first
// hand, so servers with no link between them still hear of each other, and can route through a
// third.
class Overlay {
 public:
  Overlay(Incarnation self, const std::string& name);

  void AddServer(Incarnation server, Time now);
  void SetOwnTeams(google::protobuf::RepeatedPtrField<gossip::Advert::Team> teams);
  void Poll(Time now, Outbox& out);
  void OnDatagram(Incarnation server, const gossip::Datagram& datagram, Time now, Outbox& out);

  // Of the servers that can be reached, this one among them.
  std::map<Incarnation, const gossip::Advert*> Adverts() const;
  // Changes whenever those may have.
  uint64_t edition() const { return edition_; }
  // No incarnation if it cannot be reached.
  Incarnation NextHop(Incarnation server) const;
  bool IsNeighbor(Incarnation server) const;

 private:
  struct Link {
    Time last_known;
    std::optional<Time> heard;
    bool hears_us = false;
  };
  struct Copy {
    uint64_t version = 0;
    gossip::Advert advert;
    std::string bytes;
    PageCollector pages;
    Time last_wanted;
  };

  void OnBeat(Incarnation server, const gossip::ServerBeat& beat, Time now, Outbox& out);
  void OnPage(Incarnation server, const gossip::Page& page, Outbox& out);
  void Republish();
  void FindRoutes();

  const Incarnation self_;
  std::map<Incarnation, Link> links_;
  std::map<Incarnation, Copy> copies_;
  std::map<Incarnation, Incarnation> next_hops_;
  uint64_t edition_ = 0;
  uint64_t announced_edition_ = 0;
  Time next_beat_;
};

}  // namespace beaver::ratelimit
