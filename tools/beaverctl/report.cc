#include "tools/beaverctl/report.h"

#include <absl/time/time.h>

#include "common/model/names.h"
#include "common/model/watch_summary.h"

namespace beaver::ctl {
namespace {

constexpr size_t kMostSlices = 60;
constexpr uint32_t kMostStoredRounds = 2000;

// Keeps the slices few, by doubling their length whenever there would be too many.
class Timeline {
 public:
  explicit Timeline(Nanos length) : length_(length) {}

  // An earlier time than the last counts as that.
  void Add(Nanos time, const std::string& verdict, uint64_t count) {
    while (time >= length_ * kMostSlices) Coarsen();
    const size_t index = std::max(time, 0ns) / length_;
    if (index >= slices_.size()) slices_.resize(index + 1);
    if (count != 0) slices_.back().verdicts[verdict] += count;
  }

  std::vector<Report::Slice> Finish() {
    for (size_t i = 0; i < slices_.size(); ++i) slices_[i].end = length_ * (i + 1);
    return slices_;
  }

 private:
  void Coarsen() {
    std::vector<Report::Slice> coarse((slices_.size() + 1) / 2);
    for (size_t i = 0; i < slices_.size(); ++i) {
      for (const auto& [verdict, count] : slices_[i].verdicts)
        coarse[i / 2].verdicts[verdict] += count;
    }
    slices_ = std::move(coarse);
    length_ *= 2;
  }

  Nanos length_;
  std::vector<Report::Slice> slices_;
};

absl::Time TimeOfVerdict(const v1::Snapshot& snapshot) {
  absl::Time time;
  absl::ParseTime(absl::RFC3339_full, snapshot.time(), &time, nullptr);
  return time;
}

}  // namespace

StatusOr<Report> Report::OfSnapshot(const AdminClient& client, const std::string& id) {
  ASSIGN_OR_RETURN(const v1::Snapshot snapshot, client.GetSnapshot(id));
  v1::ListSnapshotsRequest request;
  request.set_group(snapshot.group());
  request.set_include_rejected(true);
  request.set_limit(kMostStoredRounds);
  ASSIGN_OR_RETURN(const v1::ListSnapshotsResponse list, client.ListSnapshots(request));
  Report report{.title = "Snapshot " + snapshot.id(), .rounds = {snapshot}};
  if (list.snapshots().empty()) return report;

  const v1::Snapshot& oldest = *list.snapshots().rbegin();
  report.scope = fmt::format("The stored rounds of {}, from {}", snapshot.group(), oldest.time());
  Timeline timeline(1ms);
  Histogram windows;
  v1::WatchSummary& totals = report.totals;
  for (int i = list.snapshots_size() - 1; i >= 0; --i) {
    const v1::Snapshot* round = &list.snapshots(i);
    const bool accepted = round->verdict() == v1::VERDICT_ACCEPTED;
    const std::string verdict = accepted ? "accepted" : EnumName(round->reason());
    totals.set_issued(totals.issued() + 1);
    totals.set_accepted(totals.accepted() + (accepted ? 1 : 0));
    if (!accepted) ++(*totals.mutable_rejected())[verdict];
    if (round->window_ns() != 0) windows.Add(Nanos(round->window_ns()));
    timeline.Add(absl::ToChronoNanoseconds(TimeOfVerdict(*round) - TimeOfVerdict(oldest)), verdict,
                 1);
  }
  report.slices = timeline.Finish();
  totals.set_tau_min_ns(snapshot.tau_min_ns());
  FinishSummary(windows, report.slices.back().end, totals);
  return report;
}

StatusOr<Report> Report::OfWatch(const AdminClient& client, v1::WatchRequest request,
                                 const std::stop_token& stop) {
  request.set_with_examples(true);
  Report report{.title = "Watch of " + request.vip() + request.group()};
  std::map<v1::Verdict, v1::Snapshot> examples;
  constexpr Nanos kSummaryInterval = 200ms;
  Timeline timeline(kSummaryInterval);
  const auto note = [&](const v1::WatchEvent& event) {
    if (event.has_example()) examples[event.example().verdict()] = event.example();
    if (!event.has_summary()) return;
    const v1::WatchSummary& now = event.summary();
    const Nanos middle((report.totals.elapsed_ns() + now.elapsed_ns()) / 2);
    timeline.Add(middle, "accepted", now.accepted() - report.totals.accepted());
    for (const auto& [reason, count] : now.rejected()) {
      timeline.Add(middle, reason, count - (*report.totals.mutable_rejected())[reason]);
    }
    report.totals = now;
  };
  const Status status = client.Watch(request, note, stop);
  if (!status.ok() && report.totals.issued() == 0) return status;
  report.scope =
      fmt::format("The whole run, of {}", FormatDuration(Nanos(report.totals.elapsed_ns())));
  if (!status.ok()) report.scope += ". It ended early: " + Message(status);
  report.slices = timeline.Finish();
  for (const v1::Verdict verdict : {v1::VERDICT_REJECTED, v1::VERDICT_ACCEPTED}) {
    if (examples.contains(verdict)) report.rounds.push_back(examples[verdict]);
  }
  return report;
}

}  // namespace beaver::ctl
