#pragma once

#include <functional>
#include <stop_token>

#include "common/address.h"
#include "common/rpc/credentials.h"
#include "ratelimit/types.h"

namespace beaver::ratelimit {

// Swaps cards with one controller, over gRPC and from a thread of its own: at once, again while it
// is needed, and once a minute in any case, which is how a certificate's end takes effect.
class Introducer {
 public:
  // The functions run on its thread.
  struct Hooks {
    gossip::Card own;  // It lacks its endpoint.
    Endpoint
        listening;  // On every address, the card gets that from which the controller is reached.
    std::function<void(const Endpoint&)> before_dialling;
    // With the address that was dialled.
    std::function<void(gossip::Card)> on_card;
  };

  Introducer(HostPort controller, std::shared_ptr<CredentialsFile> credentials, Hooks hooks);
  ~Introducer();

  // Any thread may call these.
  void SetNeeded(bool needed) { needed_ = needed; }
  void SetPaused(bool paused) { paused_ = paused; }

 private:
  void Step();
  Status Introduce();

  const HostPort controller_;
  const std::shared_ptr<CredentialsFile> credentials_;
  const Hooks hooks_;
  std::atomic<bool> needed_ = true;
  std::atomic<bool> paused_ = false;
  SteadyClock::time_point next_try_;
  SteadyClock::time_point next_renewal_;
  Status last_;
  std::stop_source stop_;
  PeriodicThread thread_{50ms, [this] { Step(); }};
};

}  // namespace beaver::ratelimit
