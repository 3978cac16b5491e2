#include "common/model/health_checks.h"

#include <absl/strings/ascii.h>
#include <absl/strings/escaping.h>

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
  if (kind == v1::CHECK_KIND_HTTP || kind == v1::CHECK_KIND_HTTPS) check.set_path("/");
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
  if (const auto ca = entry.Find("ca")) {
    check.set_ca(ReadHttpWord(*ca));
    if (!check.ca().starts_with('/')) ca->Fail("ca must be a full path on the backends");
    if (check.host().empty()) ca->Fail("ca needs host, the name that the certificate must bear");
  }
}

// From KEY as text, or from KEY_hex.
std::optional<std::string> ReadPayload(const YamlValue& entry, const std::string& key) {
  constexpr size_t kLongest = 1024;
  const auto text = entry.Find(key);
  const auto hex = entry.Find(key + "_hex");
  if (!text && !hex) return std::nullopt;
  if (text && hex) hex->Fail(fmt::format("give {0} or {0}_hex, not both", key));
  std::string bytes = (text ? text : hex)->String();
  if (hex) {
    std::erase(bytes, ' ');
    if (bytes.size() % 2 != 0 || !std::ranges::all_of(bytes, absl::ascii_isxdigit))
      hex->Fail(key + "_hex must be pairs of hexadecimal digits");
    bytes = absl::HexStringToBytes(bytes);
  }
  if (bytes.size() > kLongest) entry.Fail(fmt::format("{} is over {} bytes long", key, kLongest));
  return bytes;
}

void ExpectKeysOf(v1::CheckKind kind, const YamlValue& entry) {
  switch (kind) {
    case v1::CHECK_KIND_HEARTBEAT:
      return entry.ExpectKeys({"kind", "interval", "rise", "fall"});
    case v1::CHECK_KIND_TCP:
      return entry.ExpectKeys({"kind", "port", "interval", "timeout", "rise", "fall"});
    case v1::CHECK_KIND_UDP:
      return entry.ExpectKeys({"kind", "port", "send", "send_hex", "expect", "expect_hex",
                               "interval", "timeout", "rise", "fall"});
    case v1::CHECK_KIND_HTTP:
      return entry.ExpectKeys(
          {"kind", "port", "path", "host", "status", "interval", "timeout", "rise", "fall"});
    default:
      return entry.ExpectKeys(
          {"kind", "port", "path", "host", "status", "ca", "interval", "timeout", "rise", "fall"});
  }
}

v1::HealthCheck ReadHealthCheck(const YamlValue& entry, const v1::Service* service = nullptr) {
  entry.ExpectKeys({"kind", "port", "path", "host", "status", "ca", "send", "send_hex", "expect",
                    "expect_hex", "interval", "timeout", "rise", "fall"});
  v1::HealthCheck check = DefaultCheck(static_cast<v1::CheckKind>(
      1 + entry.Get("kind").Choice({"tcp", "http", "heartbeat", "udp", "https"})));
  const bool heartbeat = check.kind() == v1::CHECK_KIND_HEARTBEAT;
  ExpectKeysOf(check.kind(), entry);
  if (const auto interval = entry.Find("interval")) {
    check.set_interval_ns(interval->Duration(10ms, 10min).count());
  }
  if (const auto rise = entry.Find("rise")) check.set_rise(rise->Integer(1, 1000));
  // One heartbeat that is a little late must not count as a death.
  if (const auto fall = entry.Find("fall")) check.set_fall(fall->Integer(heartbeat ? 3 : 1, 1000));
  if (heartbeat) return check;
  const bool by_default = service != nullptr && service->last_port() == 0 &&
                          service->protocol() == ProtocolOf(check) && !entry.Find("port");
  check.set_port(by_default ? service->port() : entry.Get("port").Integer(1, UINT16_MAX));
  const auto timeout = entry.Find("timeout");
  check.set_timeout_ns(timeout ? timeout->Duration(1ms, 10min).count() : check.interval_ns());
  ReadHttpKeys(entry, check);
  check.set_send(ReadPayload(entry, "send").value_or(""));
  if (const auto expect = ReadPayload(entry, "expect")) check.set_expect(*expect);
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
  for (const YamlValue& entry : list.Items(kMaxHealthChecks)) {
    const v1::HealthCheck& check = *service.add_health() = ReadHealthCheck(entry, &service);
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
