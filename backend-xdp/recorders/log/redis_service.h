#pragma once

#include "backend-xdp/hold/standing_hold.h"
#include "backend-xdp/hold/urgency.h"
#include "backend-xdp/recorders/log/logged_service.h"
#include "backend-xdp/recorders/log/redis_connection.h"
#include "backend-xdp/recorders/log/settings.h"
#include "common/threads.h"

namespace beaver::backend {

// Unmodified Redis. At each cut, packets wait while its replication offset is read.
class RedisService : public LoggedService {
 public:
  RedisService(const RecorderContext& context, const LogRecorderSettings& settings, CutSink sink);
  ~RedisService() override { SetShipping(false); }

  std::unique_ptr<shipping::LogSource> MakeSource(const std::stop_token& stop) override;
  std::unique_ptr<shipping::LogTarget> MakeTarget(const std::stop_token& stop) override;
  void SetShipping(bool shipping) override;
  void SetStride(uint64_t stride) override;
  void Record(SnapshotId /*sid*/) override { Serve(); }
  void Examine(Findings& findings) const override;

 private:
  // A connection on which Redis has just answered.
  struct Reader {
    recipes::Redis redis;
    bool cluster = false;
  };

  void Serve();
  StatusOr<shipping::LogPosition> ReadPosition();
  void
  Reconnect();  // On its own thread, so that no packet waits for a Redis that is not answering.
  StatusOr<Reader> Connect() const;

  EventLoop& loop_;
  Datapath& datapath_;
  const uint16_t queue_;
  const RedisLogSettings& settings_;
  const Path folder_;
  const CutSink sink_;
  uint64_t stride_ = 1;
  bool counts_as_replica_ = false;
  std::unique_ptr<StandingHold> hold_;
  std::optional<Urgency> urgency_;
  EventLoop::Timer again_{loop_, [this] { Serve(); }};

  absl::Mutex mutex_;
  StatusOr<Reader> reader_ ABSL_GUARDED_BY(mutex_) = Failure("its Redis has not been reached yet");
  std::optional<PeriodicThread> connector_;
};

}  // namespace beaver::backend
