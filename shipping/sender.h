#pragma once

#include <deque>
#include <thread>

#include "shipping/link.h"
#include "shipping/noted_cuts.h"
#include "shipping/shard_plan.h"
#include "shipping/stream_state.h"

namespace beaver::shipping {

// A primary's thread for its shard. It dials the partner, goes on from where that stands or sends a
// full copy, and then sends the log and each accepted cut without waiting for any answer.
class Sender {
 public:
  Sender(ShardPlan plan, std::shared_ptr<CredentialsFile> credentials, SourceMaker make_source,
         StreamState& state, PeerListener on_peer);

  // These may be called from any thread. A new plan makes a new stream.
  void SetPlan(ShardPlan plan);
  void Add(const std::vector<NotedCut>& accepted);
  // Why this shard notes no cuts, or empty. The partner shows it too.
  void SetCutProblem(const std::string& problem);

 private:
  // One stream.
  struct Stream {
    LogSource& source;
    std::stop_token stop;
    uint64_t edition = 0;  // Of the plan.
    std::unique_ptr<Link> link;
    LogPosition position;
    uint64_t first_offset = 0;
    bool copied = false;
    bool carried_cuts = false;
    SteadyClock::time_point last_word = SteadyClock::now();
    SteadyClock::time_point last_cut = SteadyClock::now();
  };

  void Run(const std::stop_token& stop);
  Status RunStream(Stream& stream);
  StatusOr<v1::ShipReply> AwaitReply(Stream& stream);
  Status SendCopy(Stream& stream, const v1::CopyOffer& offer);
  // Returns whether there may be more to send at once.
  StatusOr<bool> SendBatch(Stream& stream, bool with_cuts);
  Status TakeCuts(Stream& stream, v1::LogBatch& batch);
  Status Send(Stream& stream, const v1::ShipMessage& message);
  Status KeepAlive(Stream& stream, bool copying);
  Status CheckWanted(Stream& stream);
  bool HasCuts();
  // Until there is news. Returns whether `fd` is readable.
  bool Wait(Nanos time, int fd = -1) const;

  const std::shared_ptr<CredentialsFile> credentials_;
  const SourceMaker make_source_;
  StreamState& state_;
  const PeerListener on_peer_;
  const UniqueFd wakeup_;

  absl::Mutex mutex_;
  ShardPlan plan_ ABSL_GUARDED_BY(mutex_);
  uint64_t edition_ ABSL_GUARDED_BY(mutex_) = 0;
  std::deque<NotedCut> cuts_ ABSL_GUARDED_BY(mutex_);
  std::string cut_problem_ ABSL_GUARDED_BY(mutex_);
  bool streaming_ ABSL_GUARDED_BY(mutex_) = false;

  std::jthread thread_;
};

}  // namespace beaver::shipping
