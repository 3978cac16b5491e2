#pragma once

#include <optional>

#include "ratelimit/types.h"

namespace beaver::ratelimit {

// Which membership server a limiter is attached to, and when each is due a beat. It hears from all,
// so that it can change at once, and so that any of them can show its state.
class ServerChoice {
 public:
  struct Due {
    Incarnation server;
    bool attached;
    bool with_status;
  };

  // `place` is the controller's in the limiter's own list.
  void SetServer(size_t place, Incarnation server, std::string name);
  // Limiters spread over the servers by their rank in the team.
  void SetHome(size_t place) { home_ = place; }

  // Returns false if it is no server.
  bool OnHeard(Incarnation server, Time now);
  std::vector<Due> Poll(Time now);

  Incarnation attached() const { return chosen_ ? servers_[*chosen_].id : Incarnation(); }
  std::string attached_name() const { return chosen_ ? servers_[*chosen_].name : ""; }
  bool Hears(size_t place, Time now) const;
  std::vector<Incarnation> All() const;

 private:
  struct Server {
    bool WasHeard(Nanos within, Time now) const { return heard && now - *heard < within; }

    Incarnation id;
    std::string name;
    std::optional<Time> heard;
    Time next_beat;
    Time next_status;
  };

  void Choose(Time now);

  std::vector<Server> servers_;
  size_t home_ = 0;
  std::optional<size_t> chosen_;
};

}  // namespace beaver::ratelimit
