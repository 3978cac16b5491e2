#pragma once

#include <absl/synchronization/mutex.h>

#include <map>

#include "common/address.h"
#include "common/rpc/credentials.h"
#include "common/rpc/server_rotation.h"

namespace grpc {
class Channel;
}

namespace beaver {

struct EtcdSettings {
  std::vector<HostPort> endpoints;
  std::string prefix = "/beaver/";
  Path tls;
};

// Keys are relative to the prefix. A call that fails turns to the next endpoint, but is not
// repeated. Thread-safe.
class EtcdClient {
 public:
  struct Entry {
    std::string key;
    std::string value;
    int64_t created = 0;  // The revision.
  };
  // A write happens only while this key is there, with this revision. Zero stands for "not there".
  struct Fence {
    std::string key;
    int64_t created = 0;
  };
  struct Lease {
    int64_t id = 0;
    Nanos lifetime{};  // Zero if it has expired.
  };

  static StatusOr<std::unique_ptr<EtcdClient>> Open(const EtcdSettings& settings, bool insecure);
  EtcdClient(EtcdSettings settings, std::shared_ptr<CredentialsFile> credentials);

  // All whose keys start with `start`.
  StatusOr<std::vector<Entry>> List(const std::string& start);
  // All or none. After an error it may yet happen.
  Status Write(const Fence& fence, const std::map<std::string, std::string>& values,
               int64_t lease = 0);

  StatusOr<Lease> Grant(std::chrono::seconds lifetime);
  StatusOr<Lease> Renew(int64_t lease);
  Status Revoke(int64_t lease);

 private:
  template <typename Function>
  Status Call(Function function);

  const EtcdSettings settings_;
  const std::shared_ptr<CredentialsFile> credentials_;
  absl::Mutex mutex_;
  ServerRotation rotation_ ABSL_GUARDED_BY(mutex_);
  std::shared_ptr<grpc::Channel> channel_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beaver
