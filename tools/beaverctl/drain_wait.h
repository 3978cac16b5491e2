#pragma once

#include "tools/beaverctl/commands.h"

namespace beaver::ctl {

// Returns once a drained backend gets no new flows, and has none left.
Status AwaitDrained(const Context& context, const std::string& backend,
                    std::optional<Nanos> timeout);

}  // namespace beaver::ctl
