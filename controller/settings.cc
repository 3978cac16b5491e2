#include "controller/settings.h"

#include <sys/un.h>

#include "common/daemon.h"
#include "common/model/names.h"
#include "common/yaml_file.h"

namespace beaver::controller {
namespace {

EtcdSettings ReadEtcd(const YamlValue& entry, const Path& folder) {
  entry.ExpectKeys({"endpoints", "prefix", "tls", "ca", "user", "password_file"});
  EtcdSettings etcd;
  const YamlValue endpoints = entry.Get("endpoints");
  for (const YamlValue& endpoint : endpoints.OneOrMore(16)) {
    if (endpoint.String().find("://") != std::string::npos)
      endpoint.Fail("an endpoint is HOST:PORT, with no scheme");
    etcd.endpoints.push_back(endpoint.Parse(HostPort::Parse));
  }
  if (etcd.endpoints.empty()) endpoints.Fail("endpoints needs at least one HOST:PORT");
  if (const auto prefix = entry.Find("prefix")) etcd.prefix = prefix->String();
  if (!etcd.prefix.ends_with('/')) etcd.prefix += '/';
  if (const auto tls = entry.Find("tls")) etcd.tls = folder / tls->String();
  if (const auto ca = entry.Find("ca")) {
    etcd.ca = folder / ca->String();
    if (!etcd.tls.empty())
      ca->Fail("give tls or ca, not both; the file for tls holds the authority too");
  }
  if (entry.Find("user") || entry.Find("password_file")) {
    etcd.user = entry.Get("user").String();
    etcd.password_file = folder / entry.Get("password_file").String();
  }
  return etcd;
}

void ReadIdentity(const YamlValue& root, const Path& folder, Settings& settings) {
  const auto name = root.Find("name");
  settings.name = name ? name->Parse(ParseName) : ShortHostName();
  if (const auto tls = root.Find("tls")) settings.tls = folder / tls->String();
  const auto advertise = root.Find("advertise");
  settings.advertise =
      advertise ? advertise->Parse(HostPort::Parse).ToString() : settings.listen.ToString();
  const auto etcd = root.Find("etcd");
  if (!etcd) return;
  settings.etcd = ReadEtcd(*etcd, folder);
  const IpAddress& address = settings.listen.address;
  if (!advertise && (address == IpAddress() || address == IpAddress::FromV4(0))) {
    etcd->Fail(
        "with etcd, listen on one address, or set advertise to the HOST:PORT that other "
        "controllers dial");
  }
}

}  // namespace

StatusOr<Settings> Settings::Read(const Path& path) {
  const YamlFile file(path);
  const YamlValue& root = file.root();
  root.ExpectKeys({"version", "listen", "socket", "services", "store", "retention", "timestamps",
                   "interface", "metrics", "name", "tls", "etcd", "advertise", "copies",
                   "limit_port"});
  if (const auto version = root.Find("version")) version->Choice({"1"});
  constexpr uint16_t kMetricsPort = 7430;
  Settings settings{.metrics = MetricsSettings::Read(root, kMetricsPort)};
  if (const auto listen = root.Find("listen")) settings.listen = listen->Parse(Endpoint::Parse);
  if (const auto port = root.Find("limit_port")) {
    settings.limit_port = port->Integer(1, UINT16_MAX);
    if (settings.limit_port == settings.listen.port)
      port->Fail("limit_port must differ from the port of listen");
  }
  ReadIdentity(root, path.parent_path(), settings);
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
  if (const auto copies = root.Find("copies")) {
    settings.copies = copies->Integer(1, kMostControllers);
    if (settings.copies > 1U && !settings.etcd)
      copies->Fail("more than one copy needs several controllers, and so etcd");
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
