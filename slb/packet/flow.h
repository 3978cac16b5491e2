#pragma once

#include "common/address.h"
#include "common/numbers.h"
#include "slb/packet/flow_hash.h"

namespace beaver::slb {

// A 5-tuple of either family, as the client sends it.
struct Flow {
  uint16_t destination_port() const { return static_cast<uint16_t>(ports); }

  Flow Reversed() const { return {destination, source, std::rotl(ports, 16), protocol}; }

  uint64_t Hash() const {
    return HashFlow(source.is_v4() ? uint64_t{source.v4()} << 32 | destination.v4()
                                   : JoinIpv6(Digest(source), Digest(destination)),
                    ports, protocol);
  }

  uint64_t SourceHash() const { return HashSource(source.is_v4() ? source.v4() : Digest(source)); }

  static uint64_t Digest(const IpAddress& address) { return DigestIpv6(address.bytes().data()); }

  IpAddress source;
  IpAddress destination;
  uint32_t ports = 0;  // Source, then destination.
  uint8_t protocol = 0;
};

}  // namespace beaver::slb
