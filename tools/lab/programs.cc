#include "tools/lab/programs.h"

#include <fmt/ranges.h>
#include <sched.h>

#include "common/yaml_file.h"
#include "tools/lab/apps.h"
#include "tools/lab/bird.h"
#include "tools/lab/network.h"

namespace beaver::lab {
namespace {

constexpr Host kEtcdHost{Host::Kind::kEtcd};

std::string ControllerAddress(const Host& controller) {
  return controller.Address(kControlNet) + ":7420";
}

std::string ControllerList(const Spec& spec) {
  std::vector<std::string> addresses;
  for (const Host& host : spec.Hosts(Host::Kind::kController))
    addresses.push_back(ControllerAddress(host));
  return addresses.size() == 1 ? addresses.front()
                               : fmt::format("[{}]", fmt::join(addresses, ", "));
}

std::string EtcdAddress() { return kEtcdHost.Address(kControlNet) + ":2379"; }

const char* TlsLine(const Spec& spec) { return spec.insecure ? "" : "tls: tls.pem\n"; }

std::string AddressOf(const Spec& spec, const Host& backend) {
  return spec.ipv6_backends ? YamlString(backend.Address(kBackendNet, true))
                            : backend.Address(kBackendNet);
}

std::string PartnerKey(const Spec& spec, const Host& backend) {
  if (!spec.standby) return "";
  if (!App::Of(spec).HoldsShard(spec, backend)) return ", partner: none";
  return fmt::format(", partner: {{name: {}, address: {}}}", backend.Partner().Name(),
                     AddressOf(spec, backend.Partner()));
}

std::string ServicesFile(const Spec& spec) {
  std::string text = fmt::format("groups:\n  - name: {}\n", kGroup);
  if (spec.TauMin() > 0ns) text += "    tau_min: " + FormatDurationExactly(spec.TauMin()) + "\n";
  if (spec.standby)
    text += fmt::format("    {}: {}\n", spec.at_standby ? "standby_of" : "primary_of", kGroup);
  if (spec.cut_interval != 0ns)
    text += "    cut_interval: " + FormatDurationExactly(spec.cut_interval) + "\n";
  text += "    services:\n" + App::Of(spec).Services(spec);
  if (!spec.limits.empty()) text += "    limits:\n";
  for (const std::string& limit : spec.limits)
    text += "      - " + (limit.starts_with('{') ? limit : "{" + limit + "}") + "\n";
  text += "    backends:\n";
  for (const Host& backend : spec.Hosts(Host::Kind::kBackend)) {
    text += fmt::format("      - {{name: {}, address: {}{}}}\n", backend.Name(),
                        AddressOf(spec, backend), PartnerKey(spec, backend));
  }
  return text;
}

std::string ControllerFile(const Spec& spec, const Host& host) {
  std::string text = fmt::format(
      "listen: {}\nsocket: controller.sock\nservices: services.yaml\nstore: store\nname: {}\n{}",
      ControllerAddress(host), host.Name(), TlsLine(spec));
  if (spec.controllers == 1) return text;
  return text + fmt::format("etcd:\n  endpoints: [{}]\n{}", EtcdAddress(),
                            spec.insecure ? "" : "  tls: etcd.pem\n");
}

// DPDK pins each lcore to its set of CPUs. The lab's share all that there are.
std::string AllowedCpus() {
  cpu_set_t allowed;
  sched_getaffinity(0, sizeof allowed, &allowed);
  std::vector<int> cpus;
  constexpr int kDpdkCpuLimit = 128;
  for (int cpu = 0; cpu < kDpdkCpuLimit; ++cpu) {
    if (CPU_ISSET(cpu, &allowed)) cpus.push_back(cpu);
  }
  return fmt::format("{}", fmt::join(cpus, ","));
}

std::string SlbFile(const Spec& spec, const Host& slb) {
  const Host router = spec.Router();
  std::string driver_options = spec.pmd == "af_xdp" ? ",busy_budget=0" : ",framecnt=2048";
  if (spec.mtu > 1500) {  // A frame must fit the SLB's buffers, and a block is whole pages.
    const int frame = (spec.mtu + 128 + 1023) / 1024 * 1024;
    driver_options += fmt::format(",framesz={},blocksz={}", frame, 4 * frame);
  }
  return fmt::format(
      R"(name: {}
controller: {}
address: [{}/24, "{}/64"]
gateway: [{}, "{}"]
mtu: {}
flows: 65536
idle: sleep
run_dir: run
state_dir: state
{}{}eal:
  - --no-pci
  - --no-huge
  - --no-shconf
  - --no-telemetry
  - -m{}
  - --lcores=(0,1)@({})
  - --vdev=net_{}0,iface={}{}
)",
      slb.Name(), ControllerList(spec), slb.Address(kSlbNet), slb.Address(kSlbNet, true),
      router.Address(kSlbNet), router.Address(kSlbNet, true), spec.mtu,
      spec.bgp ? "announce: {linger: 1s}\n" : "", TlsLine(spec), spec.mtu > 1500 ? 256 : 128,
      AllowedCpus(), spec.pmd, kDataInterface, driver_options);
}

std::string BackendFile(const Spec& spec, const Host& backend) {
  const std::string text = fmt::format(
      "name: {}\ncontroller: {}\ninterfaces: [eth0]\nxdp_mode: {}\nrun_dir: run\nstate_dir: state\n"
      "{}recorders:\n  - {{kind: kernel, max_rows: 4096}}\n",
      backend.Name(), ControllerList(spec), spec.xdp_mode, TlsLine(spec));
  const std::string log = spec.standby ? fmt::format("  - {{kind: log, {}{}}}\n",
                                                     App::Of(spec).LogSource(spec, backend),
                                                     spec.insecure ? "" : ", tls: site.pem")
                                       : "";
  return text + App::Of(spec).Recorders(spec, backend) + spec.recorders + log;
}

Program DaemonProgram(const Spec& spec, const Host& host, const std::string& name) {
  Command command = {spec.programs / ("beaver-" + name), "--config",
                     spec.Folder(host) / (name + ".yaml")};
  if (spec.insecure) command.emplace_back("--insecure");
  return {name, command, 0, true};
}

Program EtcdProgram(const Spec& spec) {
  const Path folder = spec.Folder(kEtcdHost);
  const std::string url = (spec.insecure ? "http://" : "https://") + EtcdAddress();
  Command command = {"etcd",
                     "--data-dir",
                     folder / "data",
                     "--listen-client-urls",
                     url,
                     "--advertise-client-urls",
                     url,
                     "--logger",
                     "zap"};
  if (!spec.insecure) {
    command.insert(command.end(),
                   {"--cert-file", folder / "etcd.pem", "--key-file", folder / "etcd.pem",
                    "--client-cert-auth", "--trusted-ca-file", spec.Folder() / "etcd-pki/ca.crt"});
  }
  return {"etcd", command};
}

Program BirdProgram(const Spec& spec, const Host& host) {
  return {
      "bird",
      {"bird", "-f", "-c", spec.Folder(host) / "bird.conf", "-s", spec.Folder(host) / "bird.ctl"}};
}

Program SlbProgram(const Spec& spec, const Host& host) {
  Program program = DaemonProgram(spec, host, "slb");
  if (spec.offset_clocks) {
    program.command.insert(
        program.command.begin(),
        {"unshare", "--time", fmt::format("--monotonic={}", host.ClockOffset().count())});
  }
  return program;
}

std::vector<Program> BackendPrograms(const Spec& spec, const Host& host) {
  std::vector<Program> programs;
  if (std::optional<Program> server = App::Of(spec).Server(spec, host)) programs.push_back(*server);
  programs.push_back(DaemonProgram(spec, host, "backend"));
  return programs;
}

std::vector<Program> RouterPrograms(const Spec& spec, const Host& router) {
  std::vector<Program> programs;
  for (const DelayedLink& link : DelayedLinks(spec)) {
    programs.push_back(
        {"delay-" + link.host.Name(),
         {spec.programs / "beaver-lab", "delay-line", spec.Namespace(link.host), link.interface,
          spec.Namespace(router), link.router_port, FormatDurationExactly(link.delay)}});
  }
  if (spec.bgp) programs.push_back(BirdProgram(spec, router));
  return programs;
}

}  // namespace

std::vector<Program> ProgramsOf(const Spec& spec, const Host& host) {
  switch (host.kind) {
    case Host::Kind::kRouter:
      return RouterPrograms(spec, host);
    case Host::Kind::kController:
      return {DaemonProgram(spec, host, "controller")};
    case Host::Kind::kSlb:
      if (spec.bgp) return {BirdProgram(spec, host), SlbProgram(spec, host)};
      return {SlbProgram(spec, host)};
    case Host::Kind::kBackend:
      return BackendPrograms(spec, host);
    case Host::Kind::kEtcd:
      return {EtcdProgram(spec)};
    case Host::Kind::kClient:
      break;
  }
  return {};
}

Status WriteHostFiles(const Spec& spec, const Host& host) {
  const Path folder = spec.Folder(host);
  RETURN_IF_ERROR(MakeFolder(folder, 0755));
  if (host.kind == Host::Kind::kController) {
    RETURN_IF_ERROR(WriteFile(folder / "services.yaml", ServicesFile(spec)));
    return WriteFile(folder / "controller.yaml", ControllerFile(spec, host));
  }
  if (spec.bgp && (host.kind == Host::Kind::kSlb || host.kind == Host::Kind::kRouter)) {
    RETURN_IF_ERROR(WriteFile(folder / "bird.conf", BirdFile(spec, host)));
  }
  if (host.kind == Host::Kind::kSlb) return WriteFile(folder / "slb.yaml", SlbFile(spec, host));
  if (host.kind != Host::Kind::kBackend) return OkStatus();
  RETURN_IF_ERROR(App::Of(spec).Reset(spec, host));
  return WriteFile(folder / "backend.yaml", BackendFile(spec, host));
}

std::string ControllerSockets(const Spec& spec) {
  std::vector<std::string> targets;
  for (const Host& host : spec.Hosts(Host::Kind::kController))
    targets.push_back("unix:" + (spec.Folder(host) / "controller.sock").native());
  return fmt::format("{}", fmt::join(targets, ","));
}

}  // namespace beaver::lab
