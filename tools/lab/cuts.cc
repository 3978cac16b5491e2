#include "tools/lab/cuts.h"

#include "common/subprocess.h"
#include "tools/lab/process.h"

namespace beaver::lab {
namespace {

constexpr const char* kCutTable = "table inet beaver_lab";

Status RunNft(const Spec& spec, const Host& host, const std::string& script) {
  return RunChecked({"ip", "netns", "exec", spec.Namespace(host), "nft", "-f", "-"}, script);
}

StatusOr<std::vector<Host>> FindHostsToCut(const Spec& spec,
                                           const std::vector<std::string>& names) {
  std::vector<Host> hosts;
  for (const std::string& name : names) {
    ASSIGN_OR_RETURN(const Host host, spec.FindHost(name));
    if (host.kind == Host::Kind::kRouter || host.kind == Host::Kind::kClient)
      return Invalid("only controllers, SLBs, backends and etcd can be cut, not the {}", name);
    hosts.push_back(host);
  }
  return hosts;
}

Status DropFrom(const Spec& spec, const std::vector<Host>& senders, const Host& receiver,
                int percent) {
  std::string rules;
  const std::string chance =
      percent < 100 ? fmt::format(" numgen random mod 100 < {}", percent) : "";
  for (const Host& sender : senders) {
    if (sender.Name() == receiver.Name()) continue;
    const Net& net = sender.kind == Host::Kind::kBackend ? kBackendNet : kControlNet;
    rules += fmt::format("ip saddr {0}{2} drop\nip6 saddr {1}{2} drop\n", sender.Address(net),
                         sender.Address(net, true), chance);
  }
  return RunNft(spec, receiver,
                fmt::format("{} {{\nchain cuts {{\ntype filter hook input priority 0\n{}}}\n}}\n",
                            kCutTable, rules));
}

}  // namespace

Status AddCut(const Spec& spec, const Cut& cut) {
  ASSIGN_OR_RETURN(const std::vector<Host> from, FindHostsToCut(spec, cut.from));
  ASSIGN_OR_RETURN(const std::vector<Host> to, FindHostsToCut(spec, cut.to));
  for (const Host& receiver : to) RETURN_IF_ERROR(DropFrom(spec, from, receiver, cut.loss_percent));
  for (const Host& receiver : cut.one_way ? std::vector<Host>() : from) {
    // One that is in both lists already has a rule for each other such.
    std::vector<Host> senders = to;
    const auto in = [](const std::vector<Host>& hosts, const Host& host) {
      return std::ranges::count(hosts, host.Name(), &Host::Name) != 0;
    };
    std::erase_if(senders,
                  [&](const Host& sender) { return in(to, receiver) && in(from, sender); });
    RETURN_IF_ERROR(DropFrom(spec, senders, receiver, cut.loss_percent));
  }
  return OkStatus();
}

Status HealCuts(const Spec& spec) {
  for (const Host& host : spec.AllHosts())
    RETURN_IF_ERROR(RunNft(spec, host, fmt::format("add {0}\ndelete {0}\n", kCutTable)));
  return OkStatus();
}

}  // namespace beaver::lab
