#pragma once

#include <string_view>

#include "common/status.h"
#include "common/unique_fd.h"

namespace beaver::backend {

// Adds nftables tables that send arriving packets to a netfilter queue if the BPF program says so.
// They belong to the socket that this returns: nobody else can change or flush them, and the kernel
// removes them when the socket closes, even after a crash.
StatusOr<UniqueFd> AddQueueRule(int program, uint16_t queue, const char* table = "beaver");

// Whether the kernel takes the rule. It is put where no packet comes, and removed at once.
Status TryQueueRule(int program, uint16_t queue);

// Sends netlink requests and waits for `answers` acknowledgments.
Status ExchangeNetlink(const UniqueFd& socket, const void* requests, size_t size, int answers,
                       std::string_view what);

}  // namespace beaver::backend
