#include "tools/lab/bird.h"

namespace beaver::lab {
namespace {

constexpr const char* kBirdCommon = R"(log stderr all;
protocol device {}
template bgp quick {
  multihop;
  hold time 6;
  connect delay time 1;
  connect retry time 1;
  error wait time 1, 2;
}
)";

std::string SlbBirdFile(const Host& slb) {
  return fmt::format(R"(protocol kernel {{ kernel table 7422; learn; ipv4 {{ import all; }}; }}
protocol kernel {{ kernel table 7422; learn; ipv6 {{ import all; }}; }}
protocol bgp from quick {{
  local {} as 65001;
  neighbor {} as 65000;
  ipv4 {{ import none; export all; next hop address {}; }};
  ipv6 {{ import none; export all; next hop address {}; }};
}}
)",
                     slb.Address(kControlNet), Host{Host::Kind::kRouter}.Address(kControlNet),
                     slb.Address(kSlbNet), slb.Address(kSlbNet, true));
}

std::string RouterBirdFile(const Spec& spec, const Host& router) {
  std::string text = R"(protocol direct { ipv4; ipv6; }
protocol kernel { merge paths on limit 64; ipv4 { export where source = RTS_BGP; }; }
protocol kernel { merge paths on limit 64; ipv6 { export where source = RTS_BGP; }; }
)";
  for (const Host& slb : spec.Hosts(Host::Kind::kSlb)) {
    text += fmt::format(R"(protocol bgp {} from quick {{
  local {} as 65000;
  neighbor {} as 65001;
  passive;
  ipv4 {{ import all; export none; }};
  ipv6 {{ import all; export none; }};
}}
)",
                        slb.Name(), router.Address(kControlNet), slb.Address(kControlNet));
  }
  return text;
}

}  // namespace

std::string BirdFile(const Spec& spec, const Host& host) {
  return fmt::format(
      "router id {};\n{}{}", host.Address(kControlNet), kBirdCommon,
      host.kind == Host::Kind::kSlb ? SlbBirdFile(host) : RouterBirdFile(spec, host));
}

}  // namespace beaver::lab
