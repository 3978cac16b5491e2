// The configuration and the id reservations, in etcd. docs/availability.md gives the keys.
#pragma once

#include "controller/cluster/state_exchange.h"

namespace beaver::controller {

// Each controller keeps a copy in its own store, and a new leader starts from whichever is the
// latest. So a single controller can move to etcd and back, and an etcd that has lost its data
// undoes no change and repeats no id. Use it on the store's thread only.
class SharedStore : public IdStore, public ConfigStore {
 public:
  static constexpr const char* kFormatVersion = "1";

  SharedStore(EtcdClient& etcd, Election& election, Store& local, StateExchange& exchange)
      : etcd_(etcd), election_(election), local_(local), exchange_(exchange) {}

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

  Status Settle(std::optional<SavedConfig> shared);
  Status Write(EtcdClient::Values values);
  Status WriteConfig(const SavedConfig& config);
  void Adopt(SavedConfig config);
  void Share();
  Status WriteGroup(const std::string& name, const Entry& entry);

  EtcdClient& etcd_;
  Election& election_;
  Store& local_;
  StateExchange& exchange_;
  EtcdClient::Fence term_;
  std::map<std::string, Record> groups_;
  std::optional<SavedConfig> config_;

  std::atomic<int64_t> revision_ = 0;  // That of config_. Zero until the term has begun.
  std::atomic<bool> unshared_ = false;
  std::set<std::string> shared_with_;  // These belong to the thread.
  SteadyClock::time_point next_share_;
  PeriodicThread sharer_{200ms, [this] { Share(); }};
};

}  // namespace beaver::controller
