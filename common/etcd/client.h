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

inline constexpr const char* kEtcdOutOfSpace = "etcd is out of space, and refuses all writes";

struct EtcdSettings {
  std::vector<HostPort> endpoints;
  std::string prefix = "/beaver/";
  Path tls;
  Path ca;  // In place of `tls`, for an etcd that asks for no certificate.
  std::string user;
  Path password_file;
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
  // At most kMostKeys. A key with no value is deleted.
  using Values = std::map<std::string, std::optional<std::string>>;
  static constexpr size_t kMostKeys = 100;
  struct Lease {
    int64_t id = 0;
    Nanos lifetime{};  // Zero if it has expired.
  };

  static StatusOr<std::unique_ptr<EtcdClient>> Open(const EtcdSettings& settings, bool insecure);
  EtcdClient(EtcdSettings settings, std::shared_ptr<CredentialsFile> credentials);

  // All whose keys start with `start`.
  StatusOr<std::vector<Entry>> List(const std::string& start, uint64_t* raft_term = nullptr);
  // All or none. After an error it may yet happen. kResourceExhausted is etcd's space alarm: the
  // write has then either happened, or never will.
  Status Write(const std::optional<Fence>& fence, const Values& values, int64_t lease = 0);

  StatusOr<Lease> Grant(std::chrono::seconds lifetime);
  StatusOr<Lease> Renew(int64_t lease);
  Status Revoke(int64_t lease);
  // Rounded down.
  StatusOr<std::chrono::seconds> TimeLeft(int64_t lease);

  // False if etcd does not say.
  bool IsOutOfSpace();
  CredentialsFile* credentials() const { return credentials_.get(); }

 private:
  template <typename Function>
  Status Call(Function function);
  StatusOr<std::string> LogIn(const std::shared_ptr<grpc::Channel>& channel) const;

  const EtcdSettings settings_;
  const std::shared_ptr<CredentialsFile> credentials_;
  absl::Mutex mutex_;
  ServerRotation rotation_ ABSL_GUARDED_BY(mutex_);
  std::shared_ptr<grpc::Channel> channel_ ABSL_GUARDED_BY(mutex_);
  std::string token_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beaver
