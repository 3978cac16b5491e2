#pragma once

#include "common/counters.h"
#include "ratelimit/keyring.h"
#include "ratelimit/overlay.h"
#include "ratelimit/view_agreement.h"

namespace beaver::ratelimit {

// A membership server: it hears which limiters live, agrees on views with the other servers, and
// relays between limiters. Sealed datagrams go in and come out. It needs no stored state.
class Server {
 public:
  static constexpr Nanos kPollInterval = 50ms;
  static constexpr Nanos kIntroductionLasts = 5min;

  struct Report {
    v1::LimiterStatus status;  // Its limits have no names.
    std::vector<LimitId> limits;
  };

  Server(Incarnation self, const std::string& name, Sealer& sealer)
      : self_(self), sealer_(sealer), overlay_(self, name) {}

  // The caller has checked whose card it is. A backend may be only in the team of `group`.
  // Returns false if the card is unsound.
  bool Introduce(const gossip::Card& card, const std::string& group, Time now);

  void Poll(Time now);
  void OnDatagram(std::string_view bytes, Time now);
  std::vector<Sealed> TakeOutput();

  // Of the limiters that it hears, attached or not, by name.
  std::map<std::string, Report> Reports(const std::string& team) const;
  bool HasLeft(const std::string& name, Incarnation limiter) const;
  // Whether there is any limiter, here or at a server that can be reached.
  bool busy() const { return !teams_.empty(); }
  bool IsNeighbor(Incarnation server) const { return overlay_.IsNeighbor(server); }
  // The names of those that it reaches only through another.
  std::set<std::string> IndirectServers() const;
  const Counters<DatagramDrop>& drops() const { return drops_; }

 private:
  struct Acquaintance {
    gossip::Card card;
    std::string group;
    Time until;
  };
  struct Heard {
    gossip::Card card;
    gossip::Beat beat;
    Time when;
    std::optional<Report> report;
  };
  struct Team {
    std::map<Incarnation, Heard> limiters;
    std::map<Incarnation, Time> farewells;  // Until when each is kept.
    ViewAgreement agreement;
  };

  std::optional<DatagramDrop> OnLimiter(const Acquaintance& sender,
                                        const gossip::Datagram& datagram, Time now);
  void OnBeat(const gossip::Card& sender, const std::string& name, Team& team,
              const gossip::Beat& beat, Time now);
  void Answer(Incarnation limiter, const std::string& name, const Team& team);
  void PassOn(const gossip::Datagram& datagram);
  void Expire(Time now);
  void Agree(Team& team, Time now);
  void Advertise();
  void ReadAdverts();

  const Incarnation self_;
  Sealer& sealer_;
  Overlay overlay_;
  std::map<Incarnation, Acquaintance> acquaintances_;
  std::map<std::string, Team> teams_;
  bool advert_is_stale_ = false;
  uint64_t read_edition_ = 0;
  Outbox out_;
  Counters<DatagramDrop> drops_;
};

}  // namespace beaver::ratelimit
