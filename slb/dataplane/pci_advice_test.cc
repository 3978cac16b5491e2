#include "slb/dataplane/pci_advice.h"

#include "tests/support/matchers.h"
#include "tests/support/temp_folder.h"

namespace beaver::test {
namespace {

class PciAdviceTest : public testing::Test {
 protected:
  // With no `group`, the device has no IOMMU group.
  void AddNic(const std::string& address, const std::string& vendor, const std::string& driver,
              const char* group = "") {
    const Path device = sysfs_.path() / "bus/pci/devices" / address;
    Must(MakeFolder(group != nullptr ? device / "iommu_group" : device, 0755));
    if (group != nullptr) Must(WriteFile(device / "iommu_group/name", group));
    Must(WriteFile(device / "vendor", "0x" + vendor + "\n"));
    Must(WriteFile(device / "device", "0x1592\n"));
    Must(WriteFile(device / "class", "0x020000\n"));
    std::filesystem::create_symlink("../drivers/" + driver, device / "driver");
  }

  std::string Why(const slb::EalAccount& eal, const std::string& port = "") const {
    return slb::ExplainMissingPort(eal, port, sysfs_.path());
  }

  TempFolder sysfs_;
};

TEST_F(PciAdviceTest, BlamesTheBindingOnlyIfItIsWrong) {
  AddNic("0000:01:00.0", "8086", "ixgbe");
  EXPECT_EQ(Why({}), "");
  for (const std::vector<std::string>& allow :
       std::vector<std::vector<std::string>>{{"-a", "0000:01:00.0"},
                                             {"-a01:00.0,x=1"},
                                             {"--allow=01:00.0"},
                                             {"--allow", "01:00.0"}}) {
    EXPECT_THAT(Why({allow}), HasSubstr("0000:01:00.0 has the kernel's driver ixgbe; run"));
  }
  AddNic("0000:02:00.0", "1d0f", "vfio-pci");
  EXPECT_EQ(Why({}),
            "no installed DPDK driver takes 0000:02:00.0 (1d0f:1592); install librte-net-ena23");
  AddNic("0000:03:00.0", "15b3", "mlx5_core", nullptr);
  EXPECT_THAT(Why({}, "0000:03:00.0"), HasSubstr("install librte-net-mlx5-23"));
  EXPECT_EQ(Why({{"--no-pci"}}), "");
}

TEST_F(PciAdviceTest, NamesWhatElseIsMissing) {
  AddNic("0000:01:00.0", "8086", "vfio-pci");
  AddNic("0000:02:00.0", "8086", "ixgbe", nullptr);
  AddNic("0000:03:00.0", "8086", "vfio-pci", "vfio-noiommu\n");
  EXPECT_THAT(Why({{}, "ice_load_pkg(): failed to search file path"}), HasSubstr("ddp/ice.pkg"));
  EXPECT_EQ(Why({{}, "EAL: something else"}), "");
  EXPECT_THAT(Why({}, "0000:02:00.0"), HasSubstr("has no IOMMU group"));
  EXPECT_THAT(Why({{}, "EAL: Operation not permitted"}, "0000:03:00.0"),
              HasSubstr("CAP_SYS_RAWIO"));
  EXPECT_THAT(Why({{"-a", "09:00.0"}}), HasSubstr("there is no PCI device"));
  EXPECT_EQ(Why({{"-a", "01:00.0"}}, "0000:03:00.0"), "eal allows only other devices");
}

}  // namespace
}  // namespace beaver::test
