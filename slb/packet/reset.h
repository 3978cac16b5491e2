// The TCP reset with which the SLB refuses a segment.
#pragma once

#include "slb/packet/packet.h"

namespace beaver::slb {

// Whether it is a whole TCP segment, from one host, and no reset itself.
bool MayAnswerWithReset(const Packet& packet);

// Turns the segment into the answer that RFC 9293 gives a closed port, in its own buffer, and
// returns that IP packet.
std::span<uint8_t> MakeReset(const Packet& segment);

}  // namespace beaver::slb
