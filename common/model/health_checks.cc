#include "common/model/health_checks.h"

#include <absl/strings/ascii.h>

namespace beaver {
namespace {

// With these, a dead service or host is out of the pool within 3 s.
v1::HealthCheck DefaultCheck(v1::CheckKind kind) {
  const bool heartbeat = kind == v1::CHECK_KIND_HEARTBEAT;
  v1::HealthCheck check;
  check.set_kind(kind);
  check.set_interval_ns(Nanos(500ms).count());
  check.set_rise(2);
  check.set_fall(heartbeat ? 5 : 3);
  if (kind == v1::CHECK_KIND_HTTP) check.set_path("/");
  return check;
}

// It goes into a request as it is.
std::string ReadHttpWord(const YamlValue& value) {
  std::string text = value.String();
  if (text.empty() || text.size() > 1024 || !std::ranges::all_of(text, absl::ascii_isgraph)) {
    value.Fail(fmt::format("{} must be 1 to 1024 printable ASCII characters, with no space",
                           Quoted(text)));
  }
  return text;
}

void ReadHttpKeys(const YamlValue& entry, v1::HealthCheck& check) {
  if (const auto path = entry.Find("path")) {
    check.set_path(ReadHttpWord(*path));
    if (!check.path().starts_with('/')) path->Fail("path must start with \"/\"");
  }
  if (const auto host = entry.Find("host")) check.set_host(ReadHttpWord(*host));
  if (const auto status = entry.Find("status")) check.set_status(status->Integer(100, 599));
}

v1::HealthCheck ReadHealthCheck(const YamlValue& entry, uint32_t default_port = 0) {
  entry.ExpectKeys(
      {"kind", "port", "path", "host", "status", "interval", "timeout", "rise", "fall"});
  v1::HealthCheck check = DefaultCheck(
      static_cast<v1::CheckKind>(1 + entry.Get("kind").Choice({"tcp", "http", "heartbeat"})));
  const bool heartbeat = check.kind() == v1::CHECK_KIND_HEARTBEAT;
  if (heartbeat) entry.ExpectKeys({"kind", "interval", "rise", "fall"});
  if (check.kind() == v1::CHECK_KIND_TCP) {
    entry.ExpectKeys({"kind", "port", "interval", "timeout", "rise", "fall"});
  }
  if (const auto interval = entry.Find("interval")) {
    check.set_interval_ns(interval->Duration(10ms, 10min).count());
  }
  if (const auto rise = entry.Find("rise")) check.set_rise(rise->Integer(1, 1000));
  // One heartbeat that is a little late must not count as a death.
  if (const auto fall = entry.Find("fall")) check.set_fall(fall->Integer(heartbeat ? 3 : 1, 1000));
  if (heartbeat) return check;
  const bool by_default = default_port != 0 && !entry.Find("port");
  check.set_port(by_default ? default_port : entry.Get("port").Integer(1, UINT16_MAX));
  const auto timeout = entry.Find("timeout");
  check.set_timeout_ns(timeout ? timeout->Duration(1ms, 10min).count() : check.interval_ns());
  ReadHttpKeys(entry, check);
  return check;
}

}  // namespace

void ReadHealthChecks(const YamlValue& list, v1::Group& group) {
  for (const YamlValue& entry : list.Items(kMaxHealthChecks)) {
    *group.add_health() = ReadHealthCheck(entry);
    if (std::ranges::count(group.health(), v1::CHECK_KIND_HEARTBEAT, &v1::HealthCheck::kind) > 1) {
      entry.Fail("a group has one heartbeat");
    }
  }
}

void ReadHealthChecks(const YamlValue& list, v1::Service& service) {
  const bool has_port = service.protocol() == v1::PROTOCOL_TCP && service.last_port() == 0;
  for (const YamlValue& entry : list.Items(kMaxHealthChecks)) {
    const v1::HealthCheck& check = *service.add_health() =
        ReadHealthCheck(entry, has_port ? service.port() : 0);
    if (check.kind() == v1::CHECK_KIND_HEARTBEAT)
      entry.Fail("the heartbeat belongs in the group's health list");
  }
  if (service.health().empty())
    list.Fail("a service's health list needs a check; leave it out to use the group's");
}

v1::HealthCheck HeartbeatOf(const google::protobuf::RepeatedPtrField<v1::HealthCheck>& checks) {
  const auto found = std::ranges::find(checks, v1::CHECK_KIND_HEARTBEAT, &v1::HealthCheck::kind);
  return found == checks.end() ? DefaultCheck(v1::CHECK_KIND_HEARTBEAT) : *found;
}

}  // namespace beaver
