#include "backend-xdp/devices/host_journal.h"

#include <fmt/ranges.h>
#include <spdlog/spdlog.h>

#include "common/yaml_file.h"

namespace beaver::backend {

StatusOr<HostJournal> HostJournal::Load(const Path& file) {
  constexpr size_t kMostEntries = 1 << 16;
  const YamlFile yaml(file);
  const YamlValue& root = yaml.root();
  root.Get("version").Choice({"1"});
  HostJournal journal;
  for (const YamlValue& entry : root.Get("old_sysctls").Items(kMostEntries)) {
    journal.old_sysctls[entry.Get("path").String()] = entry.Get("value").String();
  }
  for (const YamlValue& vip : root.Get("ipv6_vips").Items(kMostEntries)) {
    journal.ipv6_vips.insert(vip.Parse(IpAddress::Parse));
  }
  for (const std::string& name : root.Get("interfaces").Strings(kMostEntries))
    journal.interfaces.insert(name);
  const auto optional_list = [&](std::string_view key) {
    const std::optional<YamlValue> list = root.Find(key);
    return list ? list->Items(kMostEntries) : std::vector<YamlValue>();
  };
  for (const YamlValue& entry : optional_list("old_nic_settings")) {
    journal.old_nic_settings[{entry.Get("interface").String(), entry.Get("name").String()}] =
        entry.Get("value").Integer(0, UINT64_MAX);
  }
  for (const YamlValue& entry : optional_list("generic_xdp"))
    journal.why_generic[entry.Get("interface").String()] = entry.Get("reason").String();
  for (const YamlValue& entry : optional_list("indexes"))
    journal.indexes[entry.Get("interface").String()] =
        static_cast<int>(entry.Get("index").Integer(1, INT32_MAX));
  if (const auto boot = root.Find("boot")) journal.boot = boot->String();
  RETURN_IF_ERROR(yaml.status());
  return journal;
}

void HostJournal::FollowRenames(const Links& links) {
  static const std::string kThisBoot = ReadFile("/proc/sys/kernel/random/boot_id").value_or("");
  if (boot != kThisBoot) indexes.clear();
  std::set<std::string> used;
  const auto follow = [&](const std::string& name) {
    const auto link = indexes.contains(name) ? links.find(indexes.at(name)) : links.end();
    return *used.insert(link != links.end() ? link->second.name : name).first;
  };
  for (const auto& [path, value] : std::exchange(old_sysctls, {})) {
    const Path folder = path.parent_path();
    const bool of_interface = folder.parent_path().filename() == "conf";
    old_sysctls.emplace(
        of_interface ? folder.parent_path() / follow(folder.filename()) / path.filename() : path,
        value);
  }
  for (const auto& [setting, value] : std::exchange(old_nic_settings, {}))
    old_nic_settings.emplace(NicSetting{follow(setting.interface), setting.name}, value);
  indexes.clear();
  for (const auto& [index, link] : links) {
    if (used.contains(link.name)) indexes[link.name] = index;
  }
  boot = indexes.empty() ? "" : kThisBoot;
}

void HostJournal::Save(const Path& file) const {
  if (*this == HostJournal()) {
    unlink(file.c_str());
    return;
  }
  std::string text = "version: 1\nold_sysctls:\n";
  for (const auto& [path, value] : old_sysctls) {
    text +=
        fmt::format("  - {{path: {}, value: {}}}\n", YamlString(path.native()), YamlString(value));
  }
  text += "ipv6_vips:\n";
  for (const IpAddress& vip : ipv6_vips)
    text += fmt::format("  - {}\n", YamlString(vip.ToString()));
  text += "interfaces:\n";
  for (const std::string& name : interfaces) text += fmt::format("  - {}\n", YamlString(name));
  text += "old_nic_settings:\n";
  for (const auto& [setting, value] : old_nic_settings) {
    text += fmt::format("  - {{interface: {}, name: {}, value: {}}}\n",
                        YamlString(setting.interface), YamlString(setting.name), value);
  }
  text += "generic_xdp:\n";
  for (const auto& [name, reason] : why_generic)
    text +=
        fmt::format("  - {{interface: {}, reason: {}}}\n", YamlString(name), YamlString(reason));
  text += "indexes:\n";
  for (const auto& [name, index] : indexes)
    text += fmt::format("  - {{interface: {}, index: {}}}\n", YamlString(name), index);
  if (!boot.empty()) text += fmt::format("boot: {}\n", YamlString(boot));
  Status status = MakeFolder(file.parent_path(), 0700);
  if (status.ok()) status = ReplaceFile(file, text);
  if (!status.ok()) spdlog::warn("cannot note the changes to the host: {}", Message(status));
}

}  // namespace beaver::backend
