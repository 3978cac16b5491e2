#pragma once

#include <net/if.h>

#include <string>

#include "common/kernel.h"

namespace beaver {

// One network interface's ioctls, above all those behind ethtool.
class Nic {
 public:
  explicit Nic(std::string name, Kernel& kernel = Kernel::Real());

  const std::string& name() const { return name_; }

  // An ioctl that takes a pointer in ifr_data. On a failure, errno says why.
  bool Ask(uint64_t command, void* data);

  int Index();           // Zero if there is no such interface.
  std::string Driver();  // Empty if it does not say.
  std::string Lower();   // The interface beneath a VLAN. Empty for any other kind.
  Status RaiseMtu(int mtu);

  // By the names that "ethtool -k" shows, or the kernel's own where those differ. Setting one that
  // the driver has fixed succeeds and does nothing.
  StatusOr<bool> Feature(const std::string& feature);
  Status SetFeature(const std::string& feature, bool on);

  uint64_t ReceiveQueues();  // Zero if it does not say.
  // What the receive hash covers, as RXH_ bits, for a flow type such as UDP_V4_FLOW.
  StatusOr<uint64_t> HashFields(uint32_t flow_type);
  Status SetHashFields(uint32_t flow_type, uint64_t fields);

 private:
  struct FeatureBit {
    uint32_t blocks;
    uint32_t block;
    uint32_t mask;
  };

  StatusOr<FeatureBit> FindFeature(const std::string& feature);
  ifreq Request() const;

  std::string name_;
  Kernel& kernel_;
  UniqueFd socket_;
};

}  // namespace beaver
