// A certificate authority in a folder. docs/security.md describes the files.
#pragma once

#include <vector>

#include "common/rpc/credentials.h"

namespace beaver {

class Authority {
 public:
  struct Order {
    Principal owner;
    std::vector<std::string> hosts;  // The names or addresses by which an etcd server is reached.
    Nanos lifetime = 24h * 365;
  };

  // Replacing the authority takes these steps. Every file must be issued anew after each.
  enum class Step : uint8_t { kNewTrusted, kNewSigns, kOldDropped };

  explicit Authority(Path folder) : folder_(std::move(folder)) {}

  // Refuses to replace one.
  Status Create() const;
  StatusOr<Step> Rotate() const;

  // Writes a new key with its certificate and the authorities, readable by the file's owner alone.
  // It replaces only an earlier such file, whose owner and group it keeps.
  Status Issue(const Order& order, const Path& file) const;
  // Whether the file is as Issue would make it, with over a third of its life to go.
  bool IsCurrent(const Order& order, const Path& file) const;

 private:
  StatusOr<std::string> Trusted() const;
  Status Publish() const;

  Path folder_;
};

}  // namespace beaver
