// Carries what is too large for one datagram. The receiver asks until it has every page.
#pragma once

#include <optional>

#include "ratelimit/types.h"

namespace beaver::ratelimit {

// Appends a datagram for each page of `bytes` that `fetch` asks for.
void ServePages(const gossip::Fetch& fetch, std::string_view bytes, Incarnation to,
                const std::string& team, Outbox& out);

class PageCollector {
 public:
  // Starts afresh, unless it is collecting that already.
  void Want(uint64_t subject, uint64_t version);
  bool collecting() const { return version_ != 0; }
  uint64_t version() const { return version_; }

  // For some of the pages that are missing.
  gossip::Fetch NextFetch();
  // Returns the whole, once, when this page completes it.
  std::optional<std::string> Add(const gossip::Page& page);
  // Whether the last page that was asked for has come, so that more can be.
  bool awaits_fetch() const { return collecting() && !last_asked_; }

 private:
  uint64_t subject_ = 0;
  uint64_t version_ = 0;
  std::vector<std::optional<std::string>> pages_;  // Empty until one has said how many there are.
  size_t missing_ = 0;
  std::optional<uint32_t> last_asked_;
};

}  // namespace beaver::ratelimit
