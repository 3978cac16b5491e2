#include "common/command_line.h"
#include "common/yaml_file.h"
#include "tools/lab/apps.h"
#include "tools/lab/cuts.h"
#include "tools/lab/delay_line.h"
#include "tools/lab/lab.h"

namespace beaver::lab {
namespace {

struct Arguments {
  Spec spec;
  std::string host;
  std::string app_verb;
  std::vector<std::string> app_hosts;
  Command command;
  bool kill = false;
  Cut cut;
  std::optional<Nanos> timeout;
  TapName one_tap;
  TapName other_tap;
  Nanos delay{};
};

void AddUpOptions(CLI::App& up, Spec& spec) {
  up.option_defaults()->always_capture_default();
  up.add_option("--controllers", spec.controllers, "How many controllers; more than one bring etcd")
      ->check(CLI::Range(1, kMaxControllers));
  up.add_option("--slbs", spec.slbs, "How many SLBs")->check(CLI::Range(1, kMaxSlbs));
  up.add_option("--backends", spec.backends, "How many backends; for redis-cluster, 6 by default")
      ->check(CLI::Range(1, kMaxLabBackends));
  up.add_option("--app", spec.app, "The service")->check(CLI::IsMember(App::Names()));
  up.add_option_function<std::string>(
        "--recorder",
        [&spec](const std::string& name) {
          spec.recorders = fmt::format("  - {{kind: app, name: {}}}\n", YamlString(name));
          spec.app_recorder = name;
        },
        "Give each backend an app recorder, for a program that uses libbeaver")
      ->type_name("NAME");
  up.add_option("--limit", spec.limits, "A rate limit, as in \"name: flood, packets: 5000/s\"")
      ->type_name("ENTRY")
      ->allow_extra_args(false)
      ->default_str("");
  CLI::Option* standby = up.add_flag("--standby", spec.standby,
                                     "Add a standby site; the default app is then redis-shards");
  AddDurationOption(up, "--wan-delay", spec.wan_delay, "Each way between the sites (default 13ms)")
      ->needs(standby);
  AddDurationOption(up, "--cut-interval", spec.cut_interval, "Between its cuts (default 5ms)")
      ->needs(standby);
  up.add_option("--pmd", spec.pmd, "The SLBs' DPDK driver")
      ->check(CLI::IsMember({"af_xdp", "af_packet"}));
  up.add_option("--xdp-mode", spec.xdp_mode, "How the backends attach XDP")
      ->check(CLI::IsMember({"auto", "native", "generic"}));
  up.add_flag("--ipv6-backends", spec.ipv6_backends, "Wrap packets in IPv6, not IPv4");
  up.add_option("--mtu", spec.mtu, "Of every link")->check(CLI::Range(1348, 9600));
  up.add_flag("--insecure", spec.insecure, "Run the control plane with no TLS");
  up.add_flag("--bgp", spec.bgp, "Announce the VIPs through BIRD, in place of static routes");
  AddDurationOption(up, "--client-delay", spec.client_delay,
                    "Each way between client and router (default 500us)");
  AddDurationOption(up, "--tau-min", spec.tau_min,
                    "A stricter tau_min than twice the client delay");
  up.add_flag("--offset-clocks", spec.offset_clocks,
              "Set each SLB's clock apart, in a time namespace");
  AddDurationOption(up, "--slow-slb", spec.slow_slb_delay,
                    "Delay the last SLB's control link, to see snapshots rejected");
}

void AddCommands(CLI::App& app, Arguments& arguments) {
  const auto add = [&](const char* name, const char* summary, bool takes_host) {
    CLI::App* command = app.add_subcommand(name, summary);
    command->add_option("--name", arguments.spec.name, "The lab")->capture_default_str();
    if (takes_host) {
      command
          ->add_option("HOST", arguments.host,
                       "client, router, etcd, controllerN, slbN or backendN; standby-controller, "
                       "standby-slb0 or standbyN")
          ->required();
    }
    return command;
  };
  AddUpOptions(*add("up", "Create a lab, and return when it is ready", false), arguments.spec);
  add("exec", "Run a command on a host: exec HOST -- COMMAND...", true);
  add("stop", "Stop a host's programs", true)
      ->add_flag("--kill", arguments.kill, "With SIGKILL, as in a crash");
  add("start", "Start a host's programs again", true);
  add("restart", "Restart only Beaver's daemon on a host", true)
      ->add_flag("--kill", arguments.kill, "With SIGKILL, as in a crash");
  CLI::App* service = add("app", "Stop, start or wipe only the service on backends", false);
  service
      ->add_option("VERB", arguments.app_verb, "wipe replaces it with a new one that has no data")
      ->check(CLI::IsMember({"stop", "start", "wipe"}))
      ->required();
  service->add_option("HOST", arguments.app_hosts, "The backends; by default all");
  CLI::App* cut = add("cut", "Drop the packets between some hosts and others", false);
  cut->add_option("HOST", arguments.cut.from, "The one side")->required();
  cut->add_option("--from", arguments.cut.to, "The other side")->type_name("HOST")->required();
  cut->add_flag("--one-way", arguments.cut.one_way, "Only what the first side sends");
  cut->add_option("--loss", arguments.cut.loss_percent, "Only this percentage, at random")
      ->check(CLI::Range(1, 100));
  add("disaster", "Kill the whole primary site at once", false);
  add("heal", "Undo every cut", false);
  add("down", "Remove a lab and all that runs in it", false);
  for (const char* name : {"up", "start", "restart"}) {
    AddDurationOption(*app.get_subcommand(name), "--timeout", arguments.timeout,
                      "How long to wait for the hosts; by default $BEAVER_LAB_TIMEOUT, what up was "
                      "given, or 30s");
  }

  CLI::App* line = app.add_subcommand("delay-line")->group("");  // The lab runs this itself.
  line->add_option("one_namespace", arguments.one_tap.name_space)->required();
  line->add_option("one_tap", arguments.one_tap.interface)->required();
  line->add_option("other_namespace", arguments.other_tap.name_space)->required();
  line->add_option("other_tap", arguments.other_tap.interface)->required();
  AddDurationOption(*line, "delay", arguments.delay, "")->required();
}

Status BringUp(Spec spec, std::optional<Nanos> timeout) {
  spec.timeout = timeout.value_or(spec.timeout);
  sigset_t deferred;
  sigemptyset(&deferred);
  for (const int number : {SIGINT, SIGTERM}) sigaddset(&deferred, number);
  pthread_sigmask(SIG_BLOCK, &deferred, nullptr);
  spec.programs = std::filesystem::read_symlink("/proc/self/exe").parent_path();
  ASSIGN_OR_RETURN(const Lab lab, Lab::Up(spec));
  if (spec.NeedsCalibration()) {
    fmt::print("Calibrated tau_min: {}.\n", FormatDuration(lab.spec().TauMin()));
  }
  fmt::print("Lab {} is up: {} SLB(s) and {} backend(s) behind {}. Its files and logs are in {}.\n",
             Quoted(spec.name), spec.slbs, spec.backends, kVip, spec.Folder().native());
  if (spec.standby)
    fmt::print("Its standby site is behind {}, {} away.\n", kStandbyVip,
               FormatDuration(spec.wan_delay));
  return OkStatus();
}

Status ControlApp(const Lab& lab, const std::string& verb, std::vector<std::string> hosts) {
  if (hosts.empty()) {
    for (const Host& backend : lab.spec().Hosts(Host::Kind::kBackend))
      hosts.push_back(backend.Name());
  }
  // All stop before any is wiped, or a replica could fill its master again.
  for (const std::string& host : hosts)
    RETURN_IF_ERROR(verb == "start" ? lab.StartApp(host) : lab.StopApp(host));
  for (const std::string& host : hosts)
    RETURN_IF_ERROR(verb == "wipe" ? lab.WipeApp(host) : OkStatus());
  return OkStatus();
}

Status RunCommand(const std::string& verb, const Arguments& arguments) {
  if (verb == "up") return BringUp(arguments.spec, arguments.timeout);
  if (verb == "delay-line") {
    return RunDelayLine(arguments.one_tap, arguments.other_tap, arguments.delay);
  }
  const StatusOr<Lab> lab = Lab::Open(arguments.spec.name, arguments.timeout);
  if (verb == "down" && absl::IsNotFound(lab.status())) {
    fmt::print("Nothing to do: {}.\n", Message(lab.status()));
    return OkStatus();
  }
  RETURN_IF_ERROR(lab.status());
  if (verb == "down") return lab->Down();
  if (verb == "cut") return AddCut(lab->spec(), arguments.cut);
  if (verb == "disaster") return lab->Disaster();
  if (verb == "heal") return HealCuts(lab->spec());
  if (verb == "app") return ControlApp(*lab, arguments.app_verb, arguments.app_hosts);
  if (verb == "start") return lab->Start(arguments.host);
  const int signal = arguments.kill ? SIGKILL : SIGTERM;
  if (verb == "stop") return lab->Stop(arguments.host, signal);
  if (verb == "restart") return lab->Restart(arguments.host, signal);
  ASSIGN_OR_RETURN(const Command command, lab->CommandOn(arguments.host, arguments.command));
  return Become(command);
}

int Main(std::span<char*> words) {
  CLI::App app("A small data centre in network namespaces, running Beaver.", "beaver-lab");
  app.require_subcommand(1);
  Arguments arguments;
  AddCommands(app, arguments);
  if (const auto code = ParseCommandLine(app, words, arguments.command)) return *code;
  const std::string verb = app.get_subcommands().front()->get_name();
  if ((verb == "exec") == arguments.command.empty()) {
    return ExitWithUsage(verb == "exec" ? "exec needs a command after --"
                                        : "only exec takes words after --");
  }
  if (arguments.spec.standby && app.get_subcommand("up")->count("--app") == 0)
    arguments.spec.app = arguments.spec.app_recorder.empty() ? "redis-shards" : "shards";
  if (app.get_subcommand("up")->count("--backends") == 0)
    arguments.spec.backends = App::Of(arguments.spec).DefaultBackends();
  const char* timeout = std::getenv("BEAVER_LAB_TIMEOUT");
  if (!arguments.timeout && timeout != nullptr && *timeout != '\0') {
    const StatusOr<Nanos> parsed = ParseDuration(timeout);
    if (!parsed.ok()) return ExitWithUsage("BEAVER_LAB_TIMEOUT: " + Message(parsed.status()));
    arguments.timeout = *parsed;
  }
  return ExitWith(RunCommand(verb, arguments));
}

}  // namespace
}  // namespace beaver::lab

int main(int argc, char** argv) { return beaver::lab::Main({argv, static_cast<size_t>(argc)}); }
