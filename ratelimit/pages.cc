#include "ratelimit/pages.h"

namespace beaver::ratelimit {
namespace {

constexpr size_t kPageSize = 1000;
constexpr int kPagesAtOnce = 32;
constexpr uint32_t kMostPages = 16384;

}  // namespace

void ServePages(const gossip::Fetch& fetch, std::string_view bytes, Incarnation to,
                const std::string& team, Outbox& out) {
  const size_t count = bytes.size() / kPageSize + 1;
  for (int i = 0; i < std::min(fetch.pages_size(), kPagesAtOnce); ++i) {
    if (fetch.pages(i) >= count) continue;
    gossip::Datagram& datagram = out.emplace_back(to).datagram;
    datagram.set_team(team);
    gossip::Page& page = *datagram.mutable_page();
    page.set_subject(fetch.subject());
    page.set_version(fetch.version());
    page.set_index(fetch.pages(i));
    page.set_count(count);
    page.set_data(std::string(bytes.substr(fetch.pages(i) * kPageSize, kPageSize)));
  }
}

void PageCollector::Want(uint64_t subject, uint64_t version) {
  if (subject == subject_ && version == version_) return;
  *this = {};
  subject_ = subject;
  version_ = version;
}

gossip::Fetch PageCollector::NextFetch() {
  gossip::Fetch fetch;
  fetch.set_subject(subject_);
  fetch.set_version(version_);
  const size_t count = pages_.empty() ? kPagesAtOnce : pages_.size();
  for (uint32_t index = 0; index < count && fetch.pages_size() < kPagesAtOnce; ++index) {
    if (!pages_.empty() && pages_[index]) continue;
    fetch.add_pages(index);
    last_asked_ = index;
  }
  return fetch;
}

std::optional<std::string> PageCollector::Add(const gossip::Page& page) {
  if (!collecting() || page.subject() != subject_ || page.version() != version_ ||
      page.count() > kMostPages || page.index() >= page.count()) {
    return std::nullopt;
  }
  if (pages_.empty()) pages_.resize(missing_ = page.count());
  if (page.count() != pages_.size() || pages_[page.index()]) return std::nullopt;
  pages_[page.index()] = page.data();
  if (last_asked_ == page.index()) last_asked_.reset();
  if (--missing_ != 0) return std::nullopt;
  std::string whole;
  for (const std::optional<std::string>& part : pages_) whole += *part;
  *this = {};
  return whole;
}

}  // namespace beaver::ratelimit
