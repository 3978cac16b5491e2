#pragma once

#include "common/model/state_codec.h"
#include "controller/cluster/peers.h"
#include "controller/cluster/snapshot_catalog.h"

namespace beaver::controller {

// Treats the stores of all controllers as one. A snapshot that only controllers out of reach have
// is still known, by the catalog. Thread-safe. Its calls block.
class SnapshotFinder {
 public:
  // `catalog` is null for a single controller.
  SnapshotFinder(SnapshotStore& store, const Peers& peers, SnapshotCatalog* catalog)
      : store_(store), peers_(peers), catalog_(catalog) {}

  // One that asks no other controller.
  SnapshotFinder Alone() const { return {store_, peers_, nullptr}; }

  bool clustered() const { return catalog_ != nullptr; }

  StatusOr<v1::ListSnapshotsResponse> List(const v1::ListSnapshotsRequest& request) const;
  StatusOr<v1::Snapshot> Get(const std::string& id) const;
  // The bytes are compressed, and not checked.
  Status ReadState(v1::ReadStateRequest request, const ByteSink& sink) const;
  // From every controller: at once, or when it is back. Returns the summary.
  StatusOr<v1::Snapshot> Delete(const std::string& id) const;

  // The ids of those that have the name. Earlier releases let several have it.
  StatusOr<std::vector<std::string>> FindNamed(const std::string& group,
                                               const std::string& name) const;
  Status CheckNameFree(const std::string& group, const std::string& name) const;

 private:
  // What all controllers have, each snapshot once.
  struct Survey {
    void Add(const std::string& holder, v1::Snapshot summary);
    bool IsReachable(const v1::Snapshot& summary) const;

    google::protobuf::RepeatedPtrField<v1::Snapshot> snapshots;
    std::map<std::string, v1::Snapshot*> by_id;
    std::set<std::string> unreachable;
    std::set<std::string> unknown;  // Those of them whose snapshots are not in the catalog.
  };

  StatusOr<Survey> TakeSurvey(const std::string& group, bool include_rejected) const;
  void AddAbsent(const std::string& group, const std::set<std::string>& answered,
                 Survey& survey) const;
  static StatusOr<v1::Snapshot> Choose(const std::string& id, const Survey& survey);
  StatusOr<v1::Snapshot> Locate(const std::string& id) const;
  Status AskHolders(const v1::Snapshot& summary,
                    const std::function<Status(const Peers::Relay&)>& ask, Nanos limit) const;

  SnapshotStore& store_;
  const Peers& peers_;
  SnapshotCatalog* catalog_;
};

}  // namespace beaver::controller
