// Authenticates the datagrams of limiters and servers. docs/limit-protocol.md gives the bytes.
#pragma once

#include <map>

#include "common/address.h"
#include "common/rpc/datagram_keys.h"
#include "common/rpc/x509.h"
#include "ratelimit/types.h"

namespace beaver::ratelimit {

class Sealer {
 public:
  struct Opened {
    Incarnation from;
    gossip::Datagram datagram;
  };

  virtual ~Sealer() = default;

  // Returns false if the card is unsound, or its incarnation is known as another's.
  virtual bool Learn(const gossip::Card& card, Time now) = 0;
  // Empty if `to` is unknown.
  virtual std::string Seal(Incarnation to, const gossip::Datagram& datagram) = 0;
  // Passes each datagram once at most.
  virtual std::variant<Opened, DatagramDrop> Open(std::string_view bytes) = 0;
};

// Each run of a daemon has a new X25519 key, and so each pair of runs has a secret of its own.
class Keyring : public Sealer {
 public:
  static constexpr size_t kHeaderSize = 12;
  static constexpr size_t kOverhead = kHeaderSize + DatagramKeys::kTrailerSize;

  explicit Keyring(Incarnation self);

  const std::string& public_key() const { return public_key_; }
  std::optional<Endpoint> EndpointOf(Incarnation node) const;

  bool Learn(const gossip::Card& card, Time now) override;
  std::string Seal(Incarnation to, const gossip::Datagram& datagram) override;
  std::variant<Opened, DatagramDrop> Open(std::string_view bytes) override;

 private:
  struct Contact {
    gossip::Card card;
    Endpoint endpoint;
    Time learnt;
    bool has_secret = false;
  };

  bool AgreeOnSecret(Incarnation node);
  void ForgetEarlierRuns(const gossip::Card& card, Time now);

  const Incarnation self_;
  const x509::Key key_;
  std::string public_key_;
  std::map<Incarnation, Contact> contacts_;
  std::multimap<std::pair<int, std::string>, Incarnation> runs_;  // By kind and name.
  DatagramKeys secrets_;
};

}  // namespace beaver::ratelimit
