#include "controller/settings.h"

#include <sys/un.h>

#include "common/yaml_file.h"

namespace beaver::controller {

StatusOr<Settings> Settings::Read(const Path& path) {
  const YamlFile file(path);
  const YamlValue& root = file.root();
  root.ExpectKeys({"version", "listen", "socket", "services", "store", "retention", "timestamps",
                   "interface", "metrics"});
  if (const auto version = root.Find("version")) version->Choice({"1"});
  constexpr uint16_t kMetricsPort = 7430;
  Settings settings{.metrics = MetricsSettings::Read(root, kMetricsPort)};
  if (const auto listen = root.Find("listen")) settings.listen = listen->Parse(Endpoint::Parse);
  for (const auto& [key, target] :
       {std::pair("socket", &settings.socket), std::pair("services", &settings.services),
        std::pair("store", &settings.store)}) {
    if (const auto value = root.Find(key)) *target = value->String();
    *target = path.parent_path() / *target;
  }
  if (settings.socket.native().size() >= sizeof(sockaddr_un::sun_path)) {
    root.Get("socket").Fail("the socket's path is over 107 bytes long");
  }
  if (const auto source = root.Find("timestamps")) {
    settings.timestamps =
        static_cast<TimestampSetting>(source->Choice({"auto", "hardware", "software", "clock"}));
  }
  if (const auto interface = root.Find("interface")) settings.interface = interface->String();
  if (const auto retention = root.Find("retention")) {
    retention->ExpectKeys({"count", "age", "size"});
    if (const auto count = retention->Find("count")) {
      settings.retention.count = count->Integer(1, 100'000);
    }
    if (const auto age = retention->Find("age")) {
      settings.retention.age = age->Duration(1s, 24h * 36500);
    }
    if (const auto size = retention->Find("size")) settings.retention.size = size->Parse(ParseSize);
  }
  RETURN_IF_ERROR(file.status());
  return settings;
}

}  // namespace beaver::controller
