#pragma once

#include <string>
#include <vector>

#include "common/status.h"
#include "common/unique_fd.h"

namespace beaver::backend {

// Adds an nftables table that sends packets from `interfaces` to a netfilter queue if the BPF
// program says so. The table belongs to the socket that this returns: nobody else can change or
// flush it, and the kernel removes it when the socket closes, even after a crash.
StatusOr<UniqueFd> AddQueueRule(const std::vector<std::string>& interfaces, int program,
                                uint16_t queue);

// Sends netlink requests and waits for `answers` acknowledgments.
Status ExchangeNetlink(const UniqueFd& socket, const void* requests, size_t size, int answers,
                       std::string_view what);

}  // namespace beaver::backend
