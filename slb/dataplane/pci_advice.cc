#include "slb/dataplane/pci_advice.h"

#include <absl/strings/match.h>
#include <absl/strings/strip.h>

#include <algorithm>
#include <map>

namespace beaver::slb {
namespace {

constexpr std::string_view kMellanox = "15b3";

// "0x1af4" without its "0x".
std::string ReadHex(const Path& file) {
  const std::string text = ReadFile(file).value_or("");
  return text.size() > 3 ? text.substr(2, text.size() - 3) : "";
}

std::string LinkTarget(const Path& link) {
  std::error_code none;
  return std::filesystem::read_symlink(link, none).filename();
}

// From "-a 3b:00.0,key=value" and the like, in full.
std::vector<std::string> AllowedDevices(const std::vector<std::string>& arguments) {
  std::vector<std::string> devices;
  for (size_t i = 0; i < arguments.size(); ++i) {
    absl::string_view value = arguments[i];
    if (!absl::ConsumePrefix(&value, "--allow") && !absl::ConsumePrefix(&value, "-a")) continue;
    absl::ConsumePrefix(&value, "=");
    if (value.empty() && i + 1 < arguments.size()) value = arguments[++i];
    const std::string device(value.substr(0, value.find(',')));
    devices.push_back(std::ranges::count(device, ':') == 1 ? "0000:" + device : device);
  }
  return devices;
}

std::vector<std::string> NicsOnVfio(const Path& devices) {
  std::vector<std::string> found;
  std::error_code none;
  for (const auto& entry : std::filesystem::directory_iterator(devices, none)) {
    if (LinkTarget(entry.path() / "driver") == "vfio-pci" &&
        ReadHex(entry.path() / "class").starts_with("02")) {
      found.push_back(entry.path().filename());
    }
  }
  std::ranges::sort(found);
  return found;
}

std::string DriverPackage(const std::string& vendor) {
  static const std::map<std::string, std::string> kPackages = {
      {"1af4", "librte-net-virtio23"},
      {"15ad", "librte-net-vmxnet3-23"},
      {"14e4", "librte-net-bnxt23"},
      {"1d0f", "librte-net-ena23"},
      {"15b3", "librte-net-mlx5-23"},
      {"8086", "the librte-net package for e1000, igc, ixgbe, i40e, ice or iavf"}};
  const auto found = kPackages.find(vendor);
  return found != kPackages.end() ? found->second : "its librte-net package";
}

// Empty if DPDK's own words say it best.
std::string ExplainDevice(const Path& device, const std::string& complaints) {
  const std::string name = device.filename();
  std::error_code none;
  if (!std::filesystem::exists(device, none)) return "there is no PCI device " + Quoted(name);
  const std::string vendor = ReadHex(device / "vendor");
  const std::string driver = LinkTarget(device / "driver");
  if (vendor != kMellanox && !std::filesystem::exists(device / "iommu_group", none)) {
    return name + " has no IOMMU group; turn the IOMMU on in the firmware, and boot with " +
           "intel_iommu=on iommu=pt";
  }
  if (vendor != kMellanox && driver != "vfio-pci") {
    return fmt::format("{0} has {1}; run \"driverctl set-override {0} vfio-pci\"", name,
                       driver.empty() ? "no driver" : "the kernel's driver " + driver);
  }
  if (complaints.empty()) {
    return fmt::format("no installed DPDK driver takes {} ({}:{}); install {}", name, vendor,
                       ReadHex(device / "device"), DriverPackage(vendor));
  }
  if (absl::StrContains(complaints, "ice_load_pkg") || absl::StrContains(complaints, "DDP")) {
    return name + " needs the firmware /lib/firmware/intel/ice/ddp/ice.pkg, from Debian's " +
           "non-free-firmware";
  }
  if (ReadFile(device / "iommu_group/name").value_or("").starts_with("vfio-noiommu")) {
    return name + " is on vfio with no IOMMU, which needs CAP_SYS_RAWIO and CAP_SYS_ADMIN";
  }
  return "";
}

}  // namespace

std::string ExplainMissingPort(const EalAccount& eal, const std::string& port, const Path& sysfs) {
  if (std::ranges::count(eal.arguments, "--no-pci") != 0) return "";
  const Path devices = sysfs / "bus/pci/devices";
  std::vector<std::string> suspects = AllowedDevices(eal.arguments);
  if (std::ranges::count(port, ':') == 2) {
    if (!suspects.empty() && std::ranges::count(suspects, port) == 0)
      return "eal allows only other devices";
    suspects = {port};
  }
  if (suspects.empty()) suspects = NicsOnVfio(devices);
  return suspects.empty() ? "" : ExplainDevice(devices / suspects.front(), eal.complaints);
}

}  // namespace beaver::slb
