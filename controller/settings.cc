#include "controller/settings.h"

#include <sys/un.h>

#include "common/yaml_file.h"

namespace beaver::controller {

StatusOr<Settings> Settings::Read(const Path& path) {
  const YamlFile file(path);
  const YamlValue& root = file.root();
  root.ExpectKeys({"version", "listen", "socket", "services", "store"});
  if (const auto version = root.Find("version")) version->Choice({"1"});
  Settings settings;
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
  RETURN_IF_ERROR(file.status());
  return settings;
}

}  // namespace beaver::controller
