#include "common/model/limits.h"

#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>
#include <fmt/ranges.h>

#include <cmath>

#include "common/address.h"
#include "common/model/names.h"
#include "common/model/ports.h"

namespace beaver {
namespace {

struct RateUnit {
  std::string_view name;
  uint64_t amount;
  uint32_t seconds;
};

// In each list, the first that divides a rate is the one that it is written in.
constexpr auto kCountUnits = std::to_array<RateUnit>({{"/s", 1, 1}, {"/min", 1, 60}});
constexpr auto kBitUnits = std::to_array<RateUnit>({{"Gbit/s", 1'000'000'000, 1},
                                                    {"Mbit/s", 1'000'000, 1},
                                                    {"kbit/s", 1'000, 1},
                                                    {"bit/s", 1, 1},
                                                    {"Kbit/s", 1'000, 1},
                                                    {"B/s", 8, 1},
                                                    {"kB/s", 8'000, 1},
                                                    {"MB/s", 8'000'000, 1},
                                                    {"GB/s", 8'000'000'000, 1},
                                                    {"KiB/s", 8ULL << 10, 1},
                                                    {"MiB/s", 8ULL << 20, 1},
                                                    {"GiB/s", 8ULL << 30, 1}});
constexpr double kMostCount = 1e9;
constexpr double kLeastBits = 8e3;
constexpr double kMostBits = 4e12;
constexpr double kLongestBurstSeconds = 3600;
// With this, no 2 s see over 1.04 of the limit.
constexpr double kDefaultBurstSeconds = 0.075;

std::span<const RateUnit> UnitsOf(const v1::Limit& limit) {
  if (IsBandwidth(limit)) return kBitUnits;
  return kCountUnits;
}

void ReadRate(const YamlValue& value, v1::Limit& limit) {
  const std::string text = value.String();
  const size_t digits = std::min(text.find_first_not_of("0123456789."), text.size());
  const std::string unit_name(absl::StripLeadingAsciiWhitespace(text.substr(digits)));
  const std::span<const RateUnit> units = UnitsOf(limit);
  const auto unit = std::ranges::find(units, unit_name, &RateUnit::name);
  double number = 0;
  if (unit == units.end() || !absl::SimpleAtod(text.substr(0, digits), &number)) {
    return value.Fail(fmt::format(
        "{} must be a rate such as {}, not {}", EnumName(limit.kind()),
        IsBandwidth(limit) ? "500kbit/s, 30Mbit/s, 1.5Gbit/s or 10MB/s" : "2000/s or 30/min",
        Quoted(text)));
  }
  const double amount = number * static_cast<double>(unit->amount);
  if (IsBandwidth(limit) && (amount < kLeastBits || amount > kMostBits))
    return value.Fail(fmt::format("{} is not from 8kbit/s to 4000Gbit/s", Quoted(text)));
  if (!IsBandwidth(limit) && (amount < 1 || amount > kMostCount || amount != std::floor(amount))) {
    return value.Fail(fmt::format(
        "{} needs a whole number from 1 to 1000000000; for under one a second, write N/min",
        Quoted(text)));
  }
  limit.set_amount(std::llround(amount));
  limit.set_seconds(unit->seconds);
}

void ReadKind(const YamlValue& entry, v1::Limit& limit) {
  for (const v1::LimitKind kind : {v1::LIMIT_KIND_CONNECTIONS, v1::LIMIT_KIND_PACKETS,
                                   v1::LIMIT_KIND_IN, v1::LIMIT_KIND_OUT}) {
    const auto rate = entry.Find(EnumName(kind));
    if (!rate) continue;
    if (limit.kind() != v1::LIMIT_KIND_UNSPECIFIED) {
      rate->Fail(fmt::format("a limit has one rate; give {} and {} a limit each",
                             EnumName(limit.kind()), EnumName(kind)));
    }
    limit.set_kind(kind);
    ReadRate(*rate, limit);
  }
  if (limit.kind() == v1::LIMIT_KIND_UNSPECIFIED)
    entry.Fail("a limit needs one of: connections, packets, in, out");
}

void ReadBurst(const YamlValue& value, v1::Limit& limit) {
  limit.set_burst(IsBandwidth(limit) ? value.Parse(ParseSize) : value.Integer(1, 1'000'000'000));
  if (static_cast<double>(limit.burst()) > kLongestBurstSeconds * RateOf(limit))
    value.Fail("burst may be at most what the rate allows in an hour");
}

bool CoversService(const v1::Limit& limit, const v1::Service& service) {
  return (limit.vip().empty() || limit.vip() == service.vip()) &&
         (limit.protocol() == v1::PROTOCOL_UNSPECIFIED || limit.protocol() == service.protocol()) &&
         (!limit.has_ports() ||
          (limit.ports().first() <= std::max(service.port(), service.last_port()) &&
           limit.ports().last() >= service.port()));
}

void ReadScope(const YamlValue& entry, const v1::Group& group, v1::Limit& limit) {
  if (const auto vip = entry.Find("vip")) {
    limit.set_vip(vip->Parse(IpAddress::Parse).ToString());
    if (std::ranges::count(group.services(), limit.vip(), &v1::Service::vip) == 0)
      vip->Fail(fmt::format("{} is not the VIP of one of the group's services", limit.vip()));
  }
  if (const auto ports = entry.Find("port")) *limit.mutable_ports() = ReadPorts(*ports);
  if (const auto protocol = entry.Find("protocol"))
    limit.set_protocol(protocol->Choice({"tcp", "udp"}) == 0 ? v1::PROTOCOL_TCP : v1::PROTOCOL_UDP);
  if (std::ranges::none_of(group.services(), std::bind_front(CoversService, limit))) {
    entry.Fail(
        fmt::format("limit {} covers none of the group's services; check its vip, port and "
                    "protocol",
                    Quoted(limit.name())));
  }
  if (const auto exempt = entry.Find("exempt")) {
    for (const YamlValue& subnet : exempt->ZeroOrMore(kMaxExemptSubnets))
      limit.add_exempt(subnet.Parse(Prefix::Parse).Subnet().ToString());
  }
}

bool ReadAvailable(const YamlValue& entry, bool otherwise) {
  const auto choice = entry.Find("on_partition");
  return choice ? choice->Choice({"safe", "available"}) == 1 : otherwise;
}

v1::Limit ReadLimit(const YamlValue& entry, const v1::Group& group, bool available) {
  entry.ExpectKeys({"name", "vip", "port", "protocol", "connections", "packets", "in", "out",
                    "burst", "per", "exempt", "mode", "on_partition"});
  v1::Limit limit;
  limit.set_name(entry.Get("name").Parse(ParseName));
  if (std::ranges::count(group.limits(), limit.name(), &v1::Limit::name) != 0)
    entry.Fail(fmt::format("the group already has a limit named {}", Quoted(limit.name())));
  ReadKind(entry, limit);
  if (const auto burst = entry.Find("burst")) ReadBurst(*burst, limit);
  ReadScope(entry, group, limit);
  if (const auto per = entry.Find("per"))
    limit.set_per_client(per->Choice({"fleet", "client"}) == 1);
  if (const auto mode = entry.Find("mode"))
    limit.set_observe(mode->Choice({"enforce", "observe"}) == 1);
  limit.set_available_on_partition(ReadAvailable(entry, available));
  return limit;
}

}  // namespace

void ReadLimits(const YamlValue& entry, v1::Group& group) {
  if (const auto interval = entry.Find("limit_interval"))
    group.set_limit_interval_ns(interval->Duration(20ms, 1s).count());
  const bool available = ReadAvailable(entry, false);
  const auto list = entry.Find("limits");
  if (!list) return;
  for (const YamlValue& item : list->Items(kMaxGroupLimits)) {
    v1::Limit limit = ReadLimit(item, group, available);
    *group.add_limits() = std::move(limit);
  }
}

std::string FormatLimitRate(const v1::Limit& limit) {
  for (const RateUnit& unit : UnitsOf(limit)) {
    if (unit.seconds == limit.seconds() && limit.amount() % unit.amount == 0)
      return fmt::format("{}{}", limit.amount() / unit.amount, unit.name);
  }
  return fmt::format("{}/{}s", limit.amount(), limit.seconds());  // From a later release.
}

std::string FormatLimit(const v1::Limit& limit) {
  std::vector<std::string> parts;
  if (!limit.vip().empty()) parts.push_back("vip: " + YamlString(limit.vip()));
  if (limit.has_ports()) {
    const v1::PortRange& ports = limit.ports();
    parts.push_back("port: " +
                    PortsName(ports.first(), ports.last() == ports.first() ? 0 : ports.last()));
  }
  if (limit.protocol() != v1::PROTOCOL_UNSPECIFIED)
    parts.push_back("protocol: " + EnumName(limit.protocol()));
  parts.push_back(EnumName(limit.kind()) + ": " + FormatLimitRate(limit));
  if (limit.burst() != 0) parts.push_back(fmt::format("burst: {}", limit.burst()));
  if (limit.per_client()) parts.emplace_back("per: client");
  std::vector<std::string> exempt;
  for (const std::string& subnet : limit.exempt()) exempt.push_back(YamlString(subnet));
  if (!exempt.empty()) parts.push_back(fmt::format("exempt: [{}]", fmt::join(exempt, ", ")));
  if (limit.observe()) parts.emplace_back("mode: observe");
  if (limit.available_on_partition()) parts.emplace_back("on_partition: available");
  return fmt::format("{}", fmt::join(parts, ", "));
}

double RateOf(const v1::Limit& limit) {
  return static_cast<double>(limit.amount()) / std::max(limit.seconds(), 1U) /
         (IsBandwidth(limit) ? 8 : 1);
}

// One client's traffic is far less even than that of all together.
double BurstOf(const v1::Limit& limit) {
  if (limit.burst() != 0) return static_cast<double>(limit.burst());
  return std::max(1.0, RateOf(limit) * (limit.per_client() ? 1 : kDefaultBurstSeconds));
}

std::vector<v1::Limit> LimitsFor(const google::protobuf::RepeatedPtrField<v1::Limit>& all,
                                 bool backends) {
  std::vector<v1::Limit> chosen;
  for (const v1::Limit& limit : all) {
    const bool known =
        limit.kind() != v1::LIMIT_KIND_UNSPECIFIED && LimitKind_IsValid(limit.kind());
    if (known && limit.amount() != 0 && IsEnforcedByBackends(limit) == backends &&
        chosen.size() < kMaxGroupLimits)
      chosen.push_back(limit);
  }
  return chosen;
}

bool HasSlbLimits(const v1::Services& services) {
  return std::ranges::any_of(services.groups(), [](const v1::Group& group) {
    return !std::ranges::all_of(group.limits(), IsEnforcedByBackends);
  });
}

}  // namespace beaver
