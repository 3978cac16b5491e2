#include "common/nic.h"

#include <linux/ethtool.h>
#include <linux/if_vlan.h>
#include <linux/sockios.h>

#include <vector>

namespace beaver {
namespace {

// One of ethtool's requests that ends in an array, with room for that.
template <typename Request>
class LongRequest {
 public:
  LongRequest(uint32_t command, size_t extra_bytes)
      : words_((sizeof(Request) + extra_bytes) / sizeof(uint64_t) + 1) {
    get()->cmd = command;
  }

  Request* get() { return reinterpret_cast<Request*>(words_.data()); }
  Request* operator->() { return get(); }

 private:
  std::vector<uint64_t> words_;
};

}  // namespace

Nic::Nic(std::string name, Kernel& kernel)
    : name_(std::move(name)),
      kernel_(kernel),
      socket_(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0)) {}

ifreq Nic::Request() const {
  ifreq request{};
  name_.copy(request.ifr_name, IFNAMSIZ - 1);
  return request;
}

bool Nic::Ask(uint64_t command, void* data) {
  ifreq request = Request();
  request.ifr_data = static_cast<char*>(data);
  return kernel_.Ioctl(socket_.get(), command, &request) >= 0;
}

int Nic::Index() {
  ifreq request = Request();
  return kernel_.Ioctl(socket_.get(), SIOCGIFINDEX, &request) == 0 ? request.ifr_ifindex : 0;
}

std::string Nic::Driver() {
  ethtool_drvinfo info{.cmd = ETHTOOL_GDRVINFO};
  Ask(SIOCETHTOOL, &info);
  return info.driver;
}

// On a host with no VLAN, the question alone would load their module.
std::string Nic::Lower() {
  if (!Driver().starts_with("802.1Q")) return "";
  vlan_ioctl_args request{.cmd = GET_VLAN_REALDEV_NAME_CMD};
  name_.copy(request.device1, IFNAMSIZ - 1);
  return kernel_.Ioctl(socket_.get(), SIOCGIFVLAN, &request) == 0 ? request.u.device2 : "";
}

Status Nic::RaiseMtu(int mtu) {
  ifreq request = Request();
  if (kernel_.Ioctl(socket_.get(), SIOCGIFMTU, &request) == 0 && request.ifr_mtu >= mtu)
    return OkStatus();
  request.ifr_mtu = mtu;
  if (kernel_.Ioctl(socket_.get(), SIOCSIFMTU, &request) == 0) return OkStatus();
  return ErrnoError("cannot give {} an MTU of {}", name_, mtu);
}

StatusOr<Nic::FeatureBit> Nic::FindFeature(const std::string& feature) {
  LongRequest<ethtool_sset_info> sizes(ETHTOOL_GSSET_INFO, sizeof(uint32_t));
  sizes->sset_mask = 1U << ETH_SS_FEATURES;
  if (!Ask(SIOCETHTOOL, sizes.get())) return ErrnoError("cannot list the features of {}", name_);
  const uint32_t count = sizes->data[0];
  LongRequest<ethtool_gstrings> names(ETHTOOL_GSTRINGS, count * ETH_GSTRING_LEN);
  names->string_set = ETH_SS_FEATURES;
  if (!Ask(SIOCETHTOOL, names.get())) return ErrnoError("cannot list the features of {}", name_);
  for (uint32_t i = 0; i < count; ++i) {
    if (feature == reinterpret_cast<const char*>(&names->data[i * ETH_GSTRING_LEN]))
      return FeatureBit{(count + 31) / 32, i / 32, 1U << i % 32};
  }
  return Failure("the kernel knows no feature {}", Quoted(feature));
}

StatusOr<bool> Nic::Feature(const std::string& feature) {
  ASSIGN_OR_RETURN(const FeatureBit bit, FindFeature(feature));
  LongRequest<ethtool_gfeatures> all(ETHTOOL_GFEATURES,
                                     bit.blocks * sizeof(ethtool_get_features_block));
  all->size = bit.blocks;
  if (!Ask(SIOCETHTOOL, all.get())) return ErrnoError("cannot read {} of {}", feature, name_);
  return (all->features[bit.block].active & bit.mask) != 0;
}

Status Nic::SetFeature(const std::string& feature, bool on) {
  ASSIGN_OR_RETURN(const FeatureBit bit, FindFeature(feature));
  LongRequest<ethtool_sfeatures> all(ETHTOOL_SFEATURES,
                                     bit.blocks * sizeof(ethtool_set_features_block));
  all->size = bit.blocks;
  all->features[bit.block] = {.valid = bit.mask, .requested = on ? bit.mask : 0};
  return Ask(SIOCETHTOOL, all.get()) ? OkStatus()
                                     : ErrnoError("cannot set {} of {}", feature, name_);
}

uint64_t Nic::ReceiveQueues() {
  ethtool_rxnfc request{.cmd = ETHTOOL_GRXRINGS};
  return Ask(SIOCETHTOOL, &request) ? request.data : 0;
}

StatusOr<uint64_t> Nic::HashFields(uint32_t flow_type) {
  ethtool_rxnfc request{.cmd = ETHTOOL_GRXFH, .flow_type = flow_type};
  if (Ask(SIOCETHTOOL, &request)) return request.data;
  return ErrnoError("cannot read the receive hash of {}", name_);
}

Status Nic::SetHashFields(uint32_t flow_type, uint64_t fields) {
  ethtool_rxnfc request{.cmd = ETHTOOL_SRXFH, .flow_type = flow_type, .data = fields};
  return Ask(SIOCETHTOOL, &request) ? OkStatus()
                                    : ErrnoError("cannot set the receive hash of {}", name_);
}

}  // namespace beaver
