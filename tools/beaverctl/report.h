// One HTML page that needs no other file and runs no script.
#pragma once

#include "common/files.h"
#include "tools/client/admin_client.h"

namespace beaver::ctl {

struct Report {
  // Verdicts by reason, in which "accepted" is one.
  struct Slice {
    Nanos end;  // From the start.
    std::map<std::string, uint64_t> verdicts;
  };

  // The snapshot, among its group's stored rounds.
  static StatusOr<Report> OfSnapshot(const AdminClient& client, const std::string& id);
  static StatusOr<Report> OfWatch(const AdminClient& client, v1::WatchRequest request,
                                  const std::stop_token& stop);

  std::string title;
  std::string scope;                 // What the totals cover.
  std::vector<v1::Snapshot> rounds;  // To show in full.
  v1::WatchSummary totals;
  std::vector<Slice> slices;
};

std::string ToHtml(const Report& report);

// An error if the file holds something other than an earlier report.
Status CheckReplaceable(const Path& file);

}  // namespace beaver::ctl
