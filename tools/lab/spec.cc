#include "tools/lab/spec.h"

#include <fmt/ranges.h>

#include "common/check.h"
#include "common/model/names.h"
#include "common/yaml_file.h"

namespace beaver::lab {
namespace {

constexpr const char* kSpecFile = "lab.yaml";
constexpr Nanos kLongestDelay = 250ms;  // Beyond this, keepalives would time out.
constexpr size_t kLongestLabName = 32;  // Its socket's path must fit in sockaddr_un.

}  // namespace

std::string Host::Name() const {
  constexpr std::array kNames = {"client", "router", "controller", "slb", "backend", "etcd"};
  const std::string stem = kNames[static_cast<size_t>(kind)];
  if (standby && kind == Kind::kBackend) return "standby" + std::to_string(index);
  if (standby) return "standby-" + stem + (kind == Kind::kSlb ? std::to_string(index) : "");
  return kind == Kind::kClient || kind == Kind::kRouter || kind == Kind::kEtcd
             ? stem
             : stem + std::to_string(index);
}

std::string Host::Address(const Net& net, bool ipv6) const {
  int first = kind == Kind::kSlb || kind == Kind::kBackend ? 10 : 2;
  if (kind == Kind::kRouter) first = 1;
  if (kind == Kind::kEtcd) first = 9;
  return ipv6 ? fmt::format("{}::{}", standby ? net.standby_v6 : net.v6, first + index)
              : fmt::format("{}.{}", standby ? net.standby_v4 : net.v4, first + index);
}

StatusOr<Spec> Spec::Load(const std::string& name) {
  RETURN_IF_ERROR(ParseName(name).status());
  Spec spec{.name = name};
  const YamlFile file(spec.Folder() / kSpecFile);
  if (absl::IsNotFound(file.status())) {
    return Error(StatusCode::kNotFound, "no lab named {} is up", Quoted(name));
  }
  const YamlValue& root = file.root();
  root.Get("version").Choice({"1"});
  spec.slbs = static_cast<int>(root.Get("slbs").Integer(1, kMaxSlbs));
  spec.backends = static_cast<int>(root.Get("backends").Integer(1, kMaxLabBackends));
  spec.app = root.Get("app").String();
  spec.pmd = root.Get("pmd").String();
  spec.xdp_mode = root.Get("xdp_mode").String();
  spec.client_delay = root.Get("client_delay").Parse(ParseDuration);
  spec.tau_min = root.Get("tau_min").Parse(ParseDuration);
  spec.slow_slb_delay = root.Get("slow_slb_delay").Parse(ParseDuration);
  spec.offset_clocks = root.Get("offset_clocks").Boolean();
  if (const auto ipv6 = root.Find("ipv6_backends")) spec.ipv6_backends = ipv6->Boolean();
  if (const auto mtu = root.Find("mtu")) spec.mtu = static_cast<int>(mtu->Integer(1, UINT16_MAX));
  if (const auto bgp = root.Find("bgp")) spec.bgp = bgp->Boolean();
  if (const auto count = root.Find("controllers"))
    spec.controllers = static_cast<int>(count->Integer(1, kMaxControllers));
  const auto insecure = root.Find("insecure");  // A lab that does not say has no certificates.
  spec.insecure = !insecure || insecure->Boolean();
  if (const auto timeout = root.Find("timeout")) spec.timeout = timeout->Parse(ParseDuration);
  if (const auto wan = root.Find("wan_delay")) {
    spec.standby = true;
    spec.wan_delay = wan->Parse(ParseDuration);
  }
  spec.programs = root.Get("programs").String();
  RETURN_IF_ERROR(file.status());
  return spec;
}

Status Spec::Save() const {
  return WriteFile(
      Folder() / kSpecFile,
      fmt::format(
          "version: 1\nslbs: {}\nbackends: {}\napp: {}\npmd: {}\nxdp_mode: {}\n"
          "client_delay: {}\ntau_min: {}\nslow_slb_delay: {}\noffset_clocks: {}\nprograms: {}\n"
          "ipv6_backends: {}\nmtu: {}\nbgp: {}\ncontrollers: {}\ninsecure: {}\ntimeout: {}\n",
          slbs, backends, app, pmd, xdp_mode, FormatDurationExactly(client_delay),
          FormatDurationExactly(TauMin()), FormatDurationExactly(slow_slb_delay), offset_clocks,
          YamlString(programs.native()), ipv6_backends, mtu, bgp, controllers, insecure,
          FormatDurationExactly(timeout)) +
          (standby ? "wan_delay: " + FormatDurationExactly(wan_delay) + "\n" : ""));
}

Status Spec::Check() const {
  RETURN_IF_ERROR(ParseName(name).status());
  if (name.size() > kLongestLabName) {
    return Invalid("a lab's name has at most {} characters", kLongestLabName);
  }
  if (std::max({client_delay, slow_slb_delay, wan_delay}) > kLongestDelay) {
    return Invalid("a delay may be at most {}", FormatDuration(kLongestDelay));
  }
  if (client_delay > 0ns && TauMin() > 2 * client_delay) {
    return Invalid("--tau-min {} is more than the delay line enforces ({}); raise --client-delay",
                   FormatDuration(TauMin()), FormatDuration(2 * client_delay));
  }
  if (mtu > 1500 && pmd == "af_xdp") return Invalid("an --mtu above 1500 needs --pmd af_packet");
  if (tau_min == 0ns) return Invalid("--tau-min must be above zero");
  return OkStatus();
}

// The standby is as small as a site can be, but for its backends.
Spec Spec::SiteOf(const Host& host) const {
  BEAVER_CHECK(host.standby || !at_standby);
  Spec site = *this;
  if (!host.standby) return site;
  site.at_standby = true;
  site.controllers = site.slbs = 1;
  site.slow_slb_delay = 0ns;
  site.bgp = false;
  site.limits.clear();
  return site;
}

std::vector<Spec> Spec::Sites() const {
  if (!standby || at_standby) return {*this};
  return {*this, SiteOf(Router().Partner())};
}

std::vector<Host> Spec::AllHosts() const {
  std::vector<Host> hosts;
  for (const Spec& site : Sites()) std::ranges::copy(site.Hosts(), std::back_inserter(hosts));
  return hosts;
}

std::vector<Host> Spec::Hosts() const {
  std::vector<Host> hosts = {Router()};
  if (!at_standby) hosts.push_back({Host::Kind::kClient});
  if (controllers > 1) hosts.push_back({Host::Kind::kEtcd});
  for (int i = 0; i < controllers; ++i) hosts.push_back({Host::Kind::kController, i, at_standby});
  for (int i = 0; i < slbs; ++i) hosts.push_back({Host::Kind::kSlb, i, at_standby});
  for (int i = 0; i < backends; ++i) hosts.push_back({Host::Kind::kBackend, i, at_standby});
  return hosts;
}

std::vector<Host> Spec::Hosts(Host::Kind kind) const {
  std::vector<Host> hosts = Hosts();
  std::erase_if(hosts, [&](const Host& host) { return host.kind != kind; });
  return hosts;
}

StatusOr<Host> Spec::FindHost(const std::string& host) const {
  std::vector<std::string> names;
  for (const Host& candidate : AllHosts()) {
    names.push_back(candidate.Name());
    if (names.back() == (host == "controller" ? "controller0" : host)) return candidate;
  }
  return Invalid("the lab has no host {}; it has: {}", Quoted(host), fmt::join(names, ", "));
}

std::string Spec::Namespace(const Host& host) const {
  return fmt::format("beaver.{}.{}", name, host.Name());
}

Path Spec::Folder() const { return LabsFolder() / name; }

Path LabsFolder() {
  const char* chosen = std::getenv("BEAVER_LAB_DIR");
  return chosen != nullptr && *chosen != '\0' ? std::filesystem::absolute(chosen)
                                              : "/var/lib/beaver-lab";
}

}  // namespace beaver::lab
