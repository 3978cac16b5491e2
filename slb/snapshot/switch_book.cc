#include "slb/snapshot/switch_book.h"

#include <algorithm>

namespace beaver::slb {

void SwitchBook::SetGeneration(Generation generation, SnapshotId reserved) {
  reserved_ = reserved;
  if (generation == generation_) return;
  generation_ = generation;
  forgotten_ = highest_ = std::max(highest_, OpeningId(generation));
  entries_.clear();
  pending_.clear();
  cell_->Publish(highest_);
}

std::optional<DatagramDrop> SwitchBook::Check(const Datagram& request) const {
  if (!std::holds_alternative<Init>(request.body) && !std::holds_alternative<Probe>(request.body)) {
    return DatagramDrop::kUnexpectedType;
  }
  if (request.member != self_) return DatagramDrop::kWrongIncarnation;
  if (request.generation != generation_) return DatagramDrop::kWrongGeneration;
  if (request.ids.last > reserved_) return DatagramDrop::kUnreservedId;
  return std::nullopt;
}

std::variant<Datagram, DatagramDrop> SwitchBook::Answer(const Datagram& request, SlbTime received,
                                                        const Clock& clock) {
  if (const auto drop = Check(request)) return *drop;
  Datagram answer = request;
  const auto* init = std::get_if<Init>(&request.body);
  if (init == nullptr) {
    answer.body = Receipt{received, clock()};
  } else if (request.ids.first <= forgotten_) {
    answer.body = Ack{{received, clock()}};
  } else {
    if (Find(request.ids) == nullptr && !Enter(request.ids, *init, clock)) {
      return DatagramDrop::kScheduleFull;
    }
    const Ack::Passing passing = Describe(*Find(request.ids));
    const Receipt times{received, clock()};
    answer.body = times;
    if (times.answered >= passing.Latest(request.ids.size() - 1)) answer.body = Ack{times, passing};
  }
  if (entries_.size() > kRemembered) {
    forgotten_ = entries_.front().run.ids.last;
    entries_.pop_front();
  }
  return answer;
}

const SwitchBook::Entry* SwitchBook::Find(IdRun ids) const {
  for (auto entry = entries_.rbegin(); entry != entries_.rend() && entry->run.ids.last >= ids.last;
       ++entry) {
    if (entry->run.ids == ids) return &*entry;
  }
  return nullptr;
}

// The clock is read again after publishing, so an INIT that came late is reported as late.
bool SwitchBook::Enter(IdRun ids, const Init& init, const Clock& clock) {
  const SlbTime now = clock();
  const SidCell::Run run{ids, init.schedule.value_or(Schedule{now})};
  const SnapshotId floor = std::max(cell_->At(now), run.At(now));
  std::erase_if(pending_, [&](const SidCell::Run& other) { return other.ids.last <= floor; });
  if (ids.last > floor) {
    if (pending_.size() == SidCell::kMostRuns) return false;
    pending_.push_back(run);
  }
  cell_->Publish(floor, pending_);
  const Entry entry{run, clock()};
  entries_.insert(std::ranges::upper_bound(entries_, ids.last, {},
                                           [](const Entry& other) { return other.run.ids.last; }),
                  entry);
  highest_ = std::max(highest_, ids.last);
  return true;
}

// Any run with higher ids passes these too, as soon as it starts.
Ack::Passing SwitchBook::Describe(const Entry& entry) const {
  Ack::Passing passing{entry.run.schedule, entry.published};
  const SlbTime end = passing.Latest(entry.run.ids.size() - 1);
  for (auto other = entries_.rbegin();
       other != entries_.rend() && other->run.ids.last >= entry.run.ids.first; ++other) {
    if (&*other == &entry || other->run.schedule.start >= passing.overtaken.value_or(end)) continue;
    passing.overtaken = other->run.schedule.start;
  }
  return passing;
}

}  // namespace beaver::slb
