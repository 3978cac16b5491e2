// The packet with which an SLB tries its path to a backend. See BEAVER_PROBE_PROTOCOL.
#pragma once

#include <vector>

#include "slb/packet/outer_header.h"

namespace beaver::slb {

// A whole frame. `number` varies the outer port, and so the way through the fabric.
inline std::vector<uint8_t> MakeProbe(const OuterHeader& header, const IpAddress& slb,
                                      const IpAddress& backend, uint16_t number) {
  std::array<uint8_t, OuterHeader::kRoom + kIpv6Size> buffer{};
  const std::span<uint8_t> inner =
      PrependIp({buffer.end(), 0}, backend, slb, BEAVER_PROBE_PROTOCOL);
  const OuterHeader::Inner wrapped{
      inner.data(), static_cast<uint16_t>(inner.size()),
      static_cast<uint16_t>((number | BEAVER_WRAP_PORT_BITS) ^ BEAVER_WRAP_PORT_SURE),
      SnapshotId()};
  if (header.v4()) {
    header.PrependIpv4(wrapped, false);
  } else {
    header.PrependIpv6(wrapped, false);
  }
  return {inner.data() - header.size(), buffer.end()};
}

// For what a Geneve header carries.
inline bool IsProbe(std::span<const uint8_t> inner) {
  return (inner.size() == kIpv4Size && inner[ipv4::kProtocol] == BEAVER_PROBE_PROTOCOL &&
          IpVersion(inner.data()) == 4) ||
         (inner.size() == kIpv6Size && inner[ipv6::kNextHeader] == BEAVER_PROBE_PROTOCOL &&
          IpVersion(inner.data()) == 6);
}

}  // namespace beaver::slb
