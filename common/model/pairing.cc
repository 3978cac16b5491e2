#include "common/model/pairing.h"

#include <set>

#include "common/address.h"
#include "common/model/names.h"
#include "common/model/services_file.h"
#include "common/model/site.h"

namespace beaver {
namespace {

StatusOr<Endpoint> ParsePartnerAddress(std::string_view text) {
  if (const StatusOr<IpAddress> bare = IpAddress::Parse(text); bare.ok())
    return Endpoint{*bare, kDefaultLogPort};
  const StatusOr<Endpoint> endpoint = Endpoint::Parse(text);
  if (endpoint.ok() && endpoint->port != 0) return *endpoint;
  return Invalid("{} is neither an IP address nor ADDRESS:PORT", Quoted(text));
}

void ReadPartner(const YamlValue& value, const v1::Group& group, v1::Backend& backend,
                 std::set<std::string>& taken) {
  v1::Partner& partner = *backend.mutable_partner();
  if (value.IsScalar()) {
    if (value.String() != "none")
      value.Fail("partner is either {name: NAME, address: ADDRESS} or none");
    return;
  }
  value.ExpectKeys({"name", "address"});
  partner.set_name(value.Get("name").Parse(ParseName));
  const Endpoint endpoint = value.Get("address").Parse(ParsePartnerAddress);
  partner.set_endpoint(endpoint.ToString());
  const std::string address = endpoint.address.ToString();
  if (!endpoint.address.IsUnicast())
    value.Fail(fmt::format("{} is not a unicast address", address));
  if (std::ranges::count(group.backends(), address, &v1::Backend::address) != 0)
    value.Fail(
        fmt::format("{} is in this group, but a partner is a backend of the other site", address));
  if (!taken.insert(partner.name()).second || !taken.insert(partner.endpoint()).second)
    value.Fail("another backend has a partner with this name or address");
}

}  // namespace

void ReadPairing(const YamlValue& entry, v1::Group& group) {
  const auto primary = entry.Find("primary_of");
  const auto standby = entry.Find("standby_of");
  if (primary && standby) standby->Fail("a group has either primary_of or standby_of");
  if (primary || standby) {
    group.mutable_pairing()->set_peer_group((standby ? standby : primary)->Parse(ParseName));
    group.mutable_pairing()->set_starts_as_standby(standby.has_value());
  }
  if (const auto interval = entry.Find("cut_interval")) {
    if (!group.has_pairing())
      interval->Fail("cut_interval needs the group to have primary_of or standby_of");
    group.mutable_pairing()->set_cut_interval_ns(interval->Duration(2ms, 500ms).count());
  }
  std::set<std::string> taken;
  const std::vector<YamlValue> backends = entry.Get("backends").Items(kMaxGroupBackends);
  for (size_t i = 0; i < backends.size() && std::cmp_less(i, group.backends_size()); ++i) {
    v1::Backend& backend = *group.mutable_backends(static_cast<int>(i));
    const auto partner = backends[i].Find("partner");
    if (partner && !group.has_pairing())
      partner->Fail("partner needs the group to have primary_of or standby_of");
    if (partner) ReadPartner(*partner, group, backend, taken);
    if (partner || !group.has_pairing()) continue;
    backends[i].Fail(
        fmt::format("backend {} needs a partner at the other site; if it holds no shard of its "
                    "own, write \"partner: none\"",
                    Quoted(backend.name())));
  }
  if (group.has_pairing() && taken.empty())
    entry.Fail("a paired group needs a backend that has a partner");
}

std::vector<std::string> FormatPairing(const v1::Pairing& pairing) {
  if (pairing.peer_group().empty()) return {};
  std::vector keys = {fmt::format("{}: {}",
                                  pairing.starts_as_standby() ? "standby_of" : "primary_of",
                                  YamlString(pairing.peer_group()))};
  if (pairing.cut_interval_ns() != 0)
    keys.push_back("cut_interval: " + FormatDurationExactly(Nanos(pairing.cut_interval_ns())));
  return keys;
}

std::string FormatPartner(const v1::Partner& partner) {
  if (partner.name().empty()) return "none";
  return fmt::format("{{name: {}, address: {}}}", YamlString(partner.name()),
                     YamlString(partner.endpoint()));
}

}  // namespace beaver
