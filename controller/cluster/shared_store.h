// The configuration and the id reservations, in etcd. docs/availability.md gives the keys.
#pragma once

#include "controller/cluster/election.h"
#include "controller/store/store.h"

namespace beaver::controller {

// The leader keeps a copy in its own store, and starts from whichever has more. So a single
// controller can move to etcd and back, and an etcd that has lost its data does not repeat this
// controller's ids. Use it on the store's thread only.
class SharedStore : public IdStore, public ConfigStore {
 public:
  static constexpr const char* kFormatVersion = "1";

  SharedStore(EtcdClient& etcd, Election& election, Store& local)
      : etcd_(etcd), election_(election), local_(local) {}

  // Reads all that there is. Each later write is fenced by `term`.
  Status Begin(const EtcdClient::Fence& term);

  StatusOr<Entry> OpenGroup(const std::string& name) override;
  Status Reserve(GroupId group, SnapshotId highest) override;
  StatusOr<std::optional<SavedConfig>> LoadConfig() override;
  Status SaveConfig(const SavedConfig& config) override;

 private:
  struct Record {
    Entry shared;
    std::optional<GroupId> local_id;  // Once it has been opened in this term.
  };

  Status Write(std::map<std::string, std::string> values);
  Status WriteGroup(const std::string& name, const Entry& entry);

  EtcdClient& etcd_;
  Election& election_;
  Store& local_;
  EtcdClient::Fence term_;
  std::map<std::string, Record> groups_;
  std::optional<SavedConfig> config_;
};

}  // namespace beaver::controller
