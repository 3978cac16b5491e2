#pragma once

#include <memory>
#include <stop_token>
#include <string>

#include "beaver/v1/admin.grpc.pb.h"
#include "common/clock.h"
#include "common/model/state_codec.h"
#include "common/rpc/credentials.h"
#include "common/rpc/server_rotation.h"

namespace beaver {

// The controller's Admin API, with deadlines and with errors as Status. Thread-safe.
class AdminClient {
 public:
  // `targets` has "unix:PATH" or "HOST:PORT", or several with commas between. While the controllers
  // are choosing a leader, a call waits. Nothing is sent until the first call.
  explicit AdminClient(const std::string& targets,
                       std::shared_ptr<CredentialsFile> credentials = nullptr);

  StatusOr<v1::FleetStatus> GetStatus() const;
  StatusOr<v1::Services> GetConfig() const;
  StatusOr<v1::ApplyConfigResponse> ApplyConfig(const v1::ApplyConfigRequest& request) const;
  StatusOr<v1::ApplyConfigResponse> SetDrained(const std::string& backend, bool drained) const;
  StatusOr<v1::TraceResponse> TraceFlow(const v1::TraceRequest& request) const;
  StatusOr<v1::ListSnapshotsResponse> ListSnapshots(const v1::ListSnapshotsRequest& request) const;
  StatusOr<v1::Snapshot> GetSnapshot(const std::string& id) const;
  // An error for a rejected one, which has no state.
  StatusOr<v1::Snapshot> GetAccepted(const std::string& id) const;
  StatusOr<v1::Snapshot> DeleteSnapshot(const std::string& id) const;
  // The bytes are compressed, and not checked.
  Status ReadState(const v1::ReadStateRequest& request, const ByteSink& sink) const;

  // `produce` passes the parts to its argument. It runs once at most.
  using PartSink = std::function<Status(const v1::ImportPart&)>;
  StatusOr<v1::Snapshot> ImportSnapshot(
      const std::function<Status(const PartSink&)>& produce) const;
  // Once it has begun, it does not go on at another controller.
  Status Restore(const v1::RestoreRequest& request,
                 const std::function<void(const v1::RestoreEvent&)>& on_event) const;
  StatusOr<v1::ApplyConfigResponse> Unfence(const v1::UnfenceRequest& request) const;
  StatusOr<v1::FleetLimits> GetLimits(const v1::GetLimitsRequest& request = {}) const;
  StatusOr<v1::ApplyConfigResponse> ForgetLimiter(const v1::ForgetLimiterRequest& request) const;

  StatusOr<v1::StandbyStatus> GetStandby(const v1::GetStandbyRequest& request = {}) const;
  StatusOr<v1::PromoteReport> Promote(const v1::PromoteRequest& request) const;
  StatusOr<v1::ApplyConfigResponse> FollowPrimary(const v1::FollowPrimaryRequest& request) const;

  // Passes on each event until the watch ends or `stop` is requested, which is no error. It goes on
  // at a new leader, with its totals.
  Status Watch(const v1::WatchRequest& request,
               const std::function<void(const v1::WatchEvent&)>& on_event,
               const std::stop_token& stop = {}) const;
  // Runs `use` with the UDP port on which the VIP echoes meanwhile.
  Status WithEcho(const std::string& vip, const std::function<void(uint16_t)>& use) const;

  // One round.
  StatusOr<v1::Snapshot> TakeSnapshot(const v1::TakeSnapshotRequest& request) const;

  // Rounds until one is accepted, `tries` are used up (zero sets no limit), or the request's
  // timeout, which covers them all but not preparing or the wait for state, has passed. Returns the
  // last. `on_retry` sees each rejection that another try follows.
  StatusOr<v1::Snapshot> TakeSnapshotWithRetries(
      v1::TakeSnapshotRequest request, int tries,
      const std::function<void(const v1::Snapshot&)>& on_retry = nullptr) const;

 private:
  template <typename Request, typename Response>
  StatusOr<Response> Call(grpc::Status (v1::Admin::Stub::*method)(grpc::ClientContext*,
                                                                  const Request&, Response*),
                          const Request& request, Nanos extra_time = 0s) const;
  // Runs `attempt` on one controller after another. It sets its flag once it has passed something
  // on, and is then repeated only if it is `resumable`.
  using Attempt = std::function<Status(v1::Admin::Stub&, bool& progressed)>;
  Status WithFailover(const Attempt& attempt, bool resumable = false,
                      const std::stop_token& stop = {}) const;

  struct Connection {
    absl::Mutex mutex;
    ServerRotation rotation ABSL_GUARDED_BY(mutex);
    std::shared_ptr<v1::Admin::Stub> stub ABSL_GUARDED_BY(mutex);
  };

  std::vector<std::string> targets_;
  std::shared_ptr<CredentialsFile> credentials_;
  std::unique_ptr<Connection> connection_;
};

}  // namespace beaver
