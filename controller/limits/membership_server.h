#pragma once

#include "common/metrics.h"
#include "common/model/findings.h"
#include "common/rpc/credentials.h"
#include "ratelimit/server.h"

namespace beaver::controller {

// Runs this controller's membership server for the limits, on a thread and socket of its own. Until
// somebody introduces itself, it has neither. Thread-safe. Its calls wait for that thread, which
// waits for nothing.
class MembershipServer {
 public:
  struct Options {
    std::string name;
    Endpoint listen;
    std::shared_ptr<CredentialsFile> credentials;
    // The gRPC address of each other controller, by name. It may wait for the disk.
    std::function<std::map<std::string, std::string>()> peers;
  };
  using Reports = std::map<std::string, ratelimit::Server::Report>;

  explicit MembershipServer(Options options);
  ~MembershipServer();

  // As Server::Introduce. Returns this controller's card.
  StatusOr<v1::gossip::Card> Introduce(const v1::gossip::Card& card, const std::string& group);

  Reports ReportsOf(const std::string& team);
  bool HasLeft(const std::string& name, Incarnation limiter);
  void Examine(Findings& findings);
  void Collect(Metrics& metrics);

 private:
  class Running;

  Running* running();

  const Options options_;
  absl::Mutex mutex_;
  std::unique_ptr<Running> running_ ABSL_GUARDED_BY(mutex_);
  Status problem_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beaver::controller
