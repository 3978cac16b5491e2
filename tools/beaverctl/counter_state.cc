#include "tools/beaverctl/counter_state.h"

#include <absl/strings/escaping.h>

#include "common/model/names.h"

namespace beaver::ctl {
namespace {

using RecorderKey = std::pair<std::string, std::string>;

// An agent of an earlier release does not say that it has restarted, but its counts fall.
bool CountsStartAgain(const v1::RecorderResult& earlier, const v1::RecorderResult& later) {
  if (!earlier.has_traffic()) return false;
  if (earlier.traffic().since_sid() != later.traffic().since_sid()) return true;
  std::map<std::string, int64_t> now = FlatCounters(later);
  return std::ranges::any_of(FlatCounters(earlier),
                             [&](const auto& then) { return now[then.first] < then.second; });
}

void Compare(const RecorderKey& key, const v1::RecorderResult& from, const v1::RecorderResult& to,
             bool backwards, v1::SnapshotDiff& diff) {
  const bool again = backwards ? CountsStartAgain(to, from) : CountsStartAgain(from, to);
  std::map<std::string, std::pair<int64_t, int64_t>> values;
  if (!again || backwards) {
    for (const auto& [name, value] : FlatCounters(from)) values[name].first = value;
  }
  if (!again || !backwards) {
    for (const auto& [name, value] : FlatCounters(to)) values[name].second = value;
  }
  for (const auto& [name, pair] : values) {
    if (pair.first == pair.second) continue;
    v1::SnapshotDiff::Change& change = *diff.add_changes();
    change.set_backend(key.first);
    change.set_recorder(key.second);
    change.set_counter(name);
    change.set_before(pair.first);
    change.set_after(pair.second);
  }
  if (from.sha256() != to.sha256()) {
    diff.add_notes(
        fmt::format("{}/{}: the files differ; export both to compare them", key.first, key.second));
  }
  if (again) {
    diff.add_notes(
        fmt::format("{}/{}: counting started again in between; this is the traffic since",
                    key.first, key.second));
  }
}

}  // namespace

std::map<std::string, int64_t> FlatCounters(const v1::RecorderResult& recorder) {
  const v1::AppCounters& app = recorder.counters();
  std::map<std::string, int64_t> flat(app.counters().begin(), app.counters().end());
  for (const v1::AppCounters::Entry& entry : app.entries()) {
    flat[fmt::format("{}[{}]", entry.map(), absl::CHexEscape(entry.key()))] = entry.value();
  }
  for (const auto& [peer, amount] : app.sent()) flat["sent to " + peer] = amount;
  for (const auto& [peer, amount] : app.received()) flat["received from " + peer] = amount;
  for (const v1::TrafficCounts::Row& row : recorder.traffic().rows()) {
    const std::string flow = ServiceName(row) + (row.client().empty() ? "" : " " + row.client());
    flat[flow + " connections"] = static_cast<int64_t>(row.connections());
    flat[flow + " packets"] = static_cast<int64_t>(row.packets());
    flat[flow + " bytes"] = static_cast<int64_t>(row.bytes());
  }
  return flat;
}

v1::SnapshotDiff Diff(const v1::Snapshot& from, const v1::Snapshot& to) {
  std::map<RecorderKey, std::array<const v1::RecorderResult*, 2>> recorders;
  for (const size_t side : {0, 1}) {
    for (const v1::BackendResult& backend : (side == 0 ? from : to).backends()) {
      for (const v1::RecorderResult& recorder : backend.recorders()) {
        recorders[{backend.name(), recorder.name()}][side] = &recorder;
      }
    }
  }
  v1::SnapshotDiff diff;
  diff.set_from(from.id());
  diff.set_to(to.id());
  for (const auto& [key, sides] : recorders) {
    if (sides[0] != nullptr && sides[1] != nullptr) {
      Compare(key, *sides[0], *sides[1], from.sid() > to.sid(), diff);
    } else {
      diff.add_notes(fmt::format("{}/{}: only in {}", key.first, key.second,
                                 sides[0] != nullptr ? from.id() : to.id()));
    }
  }
  return diff;
}

}  // namespace beaver::ctl
