#pragma once

#include <deque>
#include <map>
#include <memory>

#include "beaver/v1/membership.pb.h"
#include "slb/tables/slot_history.h"

namespace beaver::slb {

// Gives pools with the same backends and weights the same table.
class SharedMaglevTables {
 public:
  std::shared_ptr<const MaglevTable> Get(const std::vector<MaglevBackend>& serving);
  void ForgetUnused();

 private:
  std::map<std::vector<MaglevBackend>, std::weak_ptr<const MaglevTable>> tables_;
};

// One pool's Maglev table, and the history of its slots. Copies share both.
class PoolHashing {
 public:
  using EarlierPools = google::protobuf::RepeatedPtrField<v1::EarlierPool>;

  // `backends` has every configured one, with a weight of zero unless it is serving. Any of the
  // `earlier` pools that this SLB did not see for itself goes into the history too.
  void Update(const std::vector<MaglevBackend>& backends, const EarlierPools& earlier,
              SharedMaglevTables& tables);

  const std::shared_ptr<const MaglevTable>& table() const { return table_; }
  const std::shared_ptr<const SlotHistory>& history() const { return history_; }

 private:
  bool NoteSeen(const std::vector<MaglevBackend>& serving);
  void MoveTo(std::vector<MaglevBackend> serving, SharedMaglevTables& tables);

  std::vector<MaglevBackend> serving_;
  std::shared_ptr<const MaglevTable> table_;
  std::shared_ptr<const SlotHistory> history_;
  std::deque<uint64_t> seen_;  // Digests of the latest pools.
};

}  // namespace beaver::slb
