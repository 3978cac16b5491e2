#pragma once

#include "tools/lab/spec.h"

namespace beaver::lab {

// BIRD's configuration for the router or for an SLB. Their sessions run on the control network.
std::string BirdFile(const Spec& spec, const Host& host);

}  // namespace beaver::lab
