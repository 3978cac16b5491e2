#pragma once

#include <functional>
#include <memory>

#include "shipping/link.h"
#include "shipping/log_store.h"
#include "shipping/shard_plan.h"
#include "shipping/stream_state.h"

namespace beaver::shipping {

// One stream from the partner, on a thread of its own. A site that is no standby only says so.
class Receiver {
 public:
  struct Context {
    ShardPlan plan;
    LogStore* store = nullptr;  // Null unless it is a standby.
    std::string store_problem;  // Why a standby has none.
    StreamState& state;
    PeerListener on_peer;
    std::function<void()> on_durable;
  };

  Receiver(const Context& context, Link& link) : context_(context), link_(link) {}

  // Reads the hello. On an error, the partner has been told.
  Status Greet();
  // After Greet, and until the stream fails. No other receiver may use the store meanwhile.
  Status Receive();

 private:
  Status CheckHello();
  Status CheckShape() const;
  Status ReceiveMessages();
  // Empty unless the copy would replace data that the primary seems to have lost.
  std::string FindLoss(const v1::CopyOffer& offer) const;
  Status OnOffer(const v1::CopyOffer& offer);
  Status OnCopyStart(const v1::ShipMessage::CopyStart& start);
  Status OnCopyEnd(uint64_t size);
  Status OnBatch(v1::LogBatch& batch);
  // Until an operator consents.
  Status RefuseForGood(const std::string& why, bool starts_over);
  Status Reply(const Status& refusal);

  const Context& context_;
  Link& link_;
  v1::ShipHello hello_;
  bool known_ = false;  // The hello names this pair of backends.
  uint64_t shape_ = 0;
  std::optional<LogStore::Tail> tail_;
  uint64_t copy_ = 0;  // That batches belong to.
  std::optional<std::string> offered_origin_;
  std::unique_ptr<LogStore::NewBase> base_;
  SnapshotId last_id_;
  int uncommitted_cuts_ = 0;
};

// Acts on an operator's consent to follow a primary that was refused.
Status ApplyConsent(LogStore& store, const v1::SiteState& site);

}  // namespace beaver::shipping
