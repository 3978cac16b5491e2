#include "shipping/noted_cuts.h"

namespace beaver::shipping {

std::vector<NotedCut> NotedCuts::Note(NotedCut cut) {
  constexpr size_t kMostWaiting = 4096;
  if (waiting_.size() == kMostWaiting) waiting_.pop_front();
  waiting_.push_back(std::move(cut));
  return Accept(accepted_);
}

std::vector<NotedCut> NotedCuts::Accept(IdRun accepted) {
  accepted_ = accepted;
  std::vector<NotedCut> ready;
  while (!waiting_.empty() && waiting_.front().ids.first <= accepted.last) {
    NotedCut& cut = waiting_.front();
    if (cut.ids.last >= accepted.first) {
      ready.push_back(cut);
      ready.back().ids = {std::max(cut.ids.first, accepted.first),
                          std::min(cut.ids.last, accepted.last)};
    }
    if (cut.ids.last <= accepted.last) {
      waiting_.pop_front();
    } else {
      cut.ids.first = accepted.last.Next();
    }
  }
  return ready;
}

}  // namespace beaver::shipping
