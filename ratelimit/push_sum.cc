#include "ratelimit/push_sum.h"

#include <algorithm>
#include <cmath>

namespace beaver::ratelimit {
namespace {

constexpr double kWholeWeight = 0x1p32;
constexpr double kWholeValue = 0x1p20;
constexpr double kMostValue = 0x1p28;  // The sum over 8,192 limiters still fits.
constexpr double kLeastWeight = 1e-3;

}  // namespace

gossip::Exchange::Entry& EntryFor(LimitId limit, gossip::Exchange& exchange) {
  for (gossip::Exchange::Entry& entry : *exchange.mutable_entries()) {
    if (entry.limit() == limit.value()) return entry;
  }
  gossip::Exchange::Entry& entry = *exchange.add_entries();
  entry.set_limit(limit.value());
  return entry;
}

PushSum::PushSum(std::vector<LimitId> limits)
    : limits_(std::move(limits)), values_(limits_.size()), mass_(limits_.size()) {
  mass_.push_back(static_cast<uint64_t>(kWholeWeight));
}

size_t PushSum::PlaceOf(LimitId limit) const {
  return std::ranges::find(limits_, limit) - limits_.begin();
}

PushSum::Peer& PushSum::PeerOf(Incarnation peer) {
  Peer& entry = peers_[peer];
  entry.pushed.resize(mass_.size());
  entry.taken.resize(mass_.size());
  return entry;
}

void PushSum::SetValue(LimitId limit, double value) {
  const size_t place = PlaceOf(limit);
  if (place == limits_.size()) return;
  const uint64_t next = std::llround(std::clamp(value, 0.0, kMostValue) * kWholeValue);
  mass_[place] += next - std::exchange(values_[place], next);
}

void PushSum::Push(std::span<const Incarnation> peers) {
  if (weight() < kLeastWeight) return;
  Mass part = mass_;
  for (uint64_t& amount : part)
    amount = static_cast<int64_t>(amount) / static_cast<int64_t>(peers.size() + 1);
  for (const Incarnation peer : peers) {
    Mass& pushed = PeerOf(peer).pushed;
    for (size_t i = 0; i < part.size(); ++i) {
      pushed[i] += part[i];
      mass_[i] -= part[i];
    }
  }
}

void PushSum::Write(Incarnation peer, gossip::Exchange& exchange) const {
  const auto found = peers_.find(peer);
  if (found == peers_.end()) return;
  const Mass& pushed = found->second.pushed;
  exchange.set_pushed_weight(pushed.back());
  for (size_t i = 0; i < limits_.size(); ++i) EntryFor(limits_[i], exchange).set_pushed(pushed[i]);
}

void PushSum::Take(Incarnation peer, const gossip::Exchange& exchange) {
  if (exchange.pushed_weight() == 0) return;
  Peer& sender = PeerOf(peer);
  if (exchange.number() <= sender.number) return;
  sender.number = exchange.number();
  const auto take = [&](size_t place, uint64_t total) {
    mass_[place] += total - std::exchange(sender.taken[place], total);
  };
  take(limits_.size(), exchange.pushed_weight());
  for (const gossip::Exchange::Entry& entry : exchange.entries()) {
    const size_t place = PlaceOf(LimitId(entry.limit()));
    if (place != limits_.size()) take(place, entry.pushed());
  }
}

std::optional<double> PushSum::Mean(LimitId limit) const {
  const size_t place = PlaceOf(limit);
  if (place == limits_.size() || weight() < kLeastWeight) return std::nullopt;
  return static_cast<double>(static_cast<int64_t>(mass_[place])) / kWholeValue / weight();
}

double PushSum::weight() const {
  return static_cast<double>(static_cast<int64_t>(mass_.back())) / kWholeWeight;
}

}  // namespace beaver::ratelimit
