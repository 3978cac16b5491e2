#include "tools/lab/programs.h"

#include <fmt/format.h>
#include <sched.h>

#include "tools/lab/network.h"

namespace beaver::lab {
namespace {

constexpr Host kController{Host::Kind::kController};
constexpr uint16_t kHttpPort = 80;
constexpr uint16_t kRedisPort = 6379;

std::string ControllerAddress() { return kController.Address(kControlNet) + ":7420"; }

std::string ServicesFile(const Spec& spec) {
  std::string text = fmt::format("groups:\n  - name: {}\n", kGroup);
  if (spec.TauMin() > 0ns) text += "    tau_min: " + FormatDurationExactly(spec.TauMin()) + "\n";
  text += "    services:\n";
  for (const uint16_t port : {kHttpPort, kRedisPort}) {
    text += fmt::format("      - {{vip: {}, protocol: tcp, port: {}}}\n", kVip, port);
  }
  text += "    backends:\n";
  for (const Host& backend : spec.Hosts(Host::Kind::kBackend)) {
    text += fmt::format("      - {{name: {}, address: {}}}\n", backend.Name(),
                        backend.Address(kBackendNet));
  }
  return text;
}

std::string ControllerFile() {
  return fmt::format("listen: {}\nsocket: controller.sock\nservices: services.yaml\nstore: store\n",
                     ControllerAddress());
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
  return fmt::format(R"(name: {}
controller: {}
address: {}/24
gateway: {}
flows: 65536
idle: sleep
eal:
  - --no-pci
  - --no-huge
  - --no-shconf
  - --no-telemetry
  - -m128
  - --lcores=(0,1)@({})
  - --vdev=net_{}0,iface={}{}
)",
                     slb.Name(), ControllerAddress(), slb.Address(kSlbNet),
                     Host{Host::Kind::kRouter}.Address(kSlbNet), AllowedCpus(), spec.pmd,
                     kDataInterface, spec.pmd == "af_xdp" ? ",busy_budget=0" : ",framecnt=2048");
}

std::string BackendFile(const Spec& spec, const Host& backend) {
  std::string text = fmt::format(
      "name: {}\ncontroller: {}\ninterfaces: [eth0]\nxdp_mode: {}\nrun_dir: run\n"
      "recorders:\n  - {{kind: kernel, max_rows: 4096}}\n",
      backend.Name(), ControllerAddress(), spec.xdp_mode);
  if (spec.app == "redis") {
    text +=
        "  - kind: command\n    name: redis\n    cut: [beaver-redis, cut]\n    collect: "
        "[beaver-redis, collect]\n";
  }
  return text + spec.recorders;
}

std::string NginxFile(const Host& backend) {
  return fmt::format(R"(daemon off;
master_process off;
pid nginx.own-pid;
events {{ worker_connections 4096; }}
http {{
  access_log off;
  keepalive_requests 1000000;
  client_body_temp_path nginx-temp;
  proxy_temp_path nginx-temp;
  fastcgi_temp_path nginx-temp;
  uwsgi_temp_path nginx-temp;
  scgi_temp_path nginx-temp;
  server {{
    listen {} backlog=4096;
    return 200 "{}\n";
  }}
}}
)",
                     kHttpPort, backend.Name());
}

Program DaemonProgram(const Spec& spec, const Host& host, const std::string& name) {
  return {name,
          {spec.programs / ("beaver-" + name), "--config", spec.Folder(host) / (name + ".yaml"),
           "--insecure"}};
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
  const Path folder = spec.Folder(host);
  std::vector<Program> programs;
  if (spec.app == "nginx") {
    programs.push_back(
        {"nginx", {"nginx", "-e", "stderr", "-p", folder, "-c", "nginx.conf"}, kHttpPort});
  } else if (spec.app == "redis") {
    programs.push_back({"redis",
                        {"redis-server", "--dir", folder, "--save", "", "--protected-mode", "no"},
                        kRedisPort});
  }
  programs.push_back(DaemonProgram(spec, host, "backend"));
  return programs;
}

std::vector<Program> RouterPrograms(const Spec& spec, const Host& router) {
  std::vector<Program> programs;
  for (const DelayedLink& link : DelayedLinks(spec)) {
    programs.push_back(
        {"delay-" + link.host.Name(),
         {spec.programs / "beaver-lab", "delay-line", spec.Namespace(link.host), "eth0",
          spec.Namespace(router), link.host.Name(), FormatDurationExactly(link.delay)}});
  }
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
      return {SlbProgram(spec, host)};
    case Host::Kind::kBackend:
      return BackendPrograms(spec, host);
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
    return WriteFile(folder / "controller.yaml", ControllerFile());
  }
  if (host.kind == Host::Kind::kSlb) return WriteFile(folder / "slb.yaml", SlbFile(spec, host));
  if (host.kind != Host::Kind::kBackend) return OkStatus();
  if (spec.app == "nginx") RETURN_IF_ERROR(WriteFile(folder / "nginx.conf", NginxFile(host)));
  return WriteFile(folder / "backend.yaml", BackendFile(spec, host));
}

Path ControllerSocket(const Spec& spec) { return spec.Folder(kController) / "controller.sock"; }

}  // namespace beaver::lab
