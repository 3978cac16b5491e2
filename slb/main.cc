#include "common/command_line.h"
#include "slb/balancer.h"
#include "slb/control/capture.h"
#include "slb/replay/replay.h"

namespace beaver::slb {
namespace {

StatusOr<Nanos> ParseSeconds(const std::string& text) {
  const StatusOr<Nanos> bare = ParseDuration(text + "s");
  ASSIGN_OR_RETURN(const Nanos duration, bare.ok() ? bare : ParseDuration(text));
  if (duration < 1ms) return Invalid("{} is too short to measure", Quoted(text));
  return duration;
}

StatusOr<uint64_t> ParseSid(const std::string& text) {
  if (const auto sid = ParseUnsigned(text)) return *sid;
  return Invalid("{} is not a whole number from 0 to 2^64 - 1", Quoted(text));
}

CLI::App* AddReplayCommand(CLI::App& app, ReplayOptions& options) {
  CLI::App* command = app.add_subcommand("replay", "Run the forwarding loop on a capture");
  command->add_option("--services", options.services, "A services.yaml")
      ->required()
      ->type_name("FILE");
  command->add_option("--in", options.input, "The packets to forward")
      ->required()
      ->type_name("IN.pcap");
  CLI::App* mode = command->add_option_group("Mode")->require_option(1);
  mode->add_option("--out", options.output, "Write the forwarded packets")->type_name("OUT.pcap");
  CLI::Option* loop = AddParsedOption(*mode, "--loop", options.loop, ParseSeconds,
                                      "Repeat the capture and print the rate")
                          ->type_name("SECONDS");
  AddParsedOption(*command, "--sid", options.sid, ParseSid, "The snapshot id to stamp (default 1)")
      ->type_name("N");
  command->add_option("--mtu", options.mtu, "The MTU towards the backends")
      ->check(CLI::Range(kSmallestMtu, kLargestMtu))
      ->capture_default_str();
  command->option_defaults()->always_capture_default();
  command->add_option("--flows", options.flows, "Flows that each worker tracks")
      ->check(CLI::Range(1, 1 << 26));
  command->add_option("--workers", options.workers, "Each loops the capture on a CPU of its own")
      ->check(CLI::Range(1, 16))
      ->needs(loop);
  command
      ->add_option("--vary-ports", options.port_variants,
                   "Make this many flows of each, by changing its source port")
      ->check(CLI::Range(1, 65536))
      ->needs(loop);
  command
      ->add_option("--snapshot-rate", options.snapshot_rate,
                   "Switch to a new id this many times a second")
      ->check(CLI::Range(1.0, 1e6))
      ->needs(loop);
  return command;
}

CLI::App* AddCaptureCommand(CLI::App& app, CaptureOptions& options) {
  CLI::App* command =
      app.add_subcommand("capture", "Write what the running SLB receives and sends")->fallthrough();
  command->add_option("-w,--out", options.output, "A pcap file, or - for standard output")
      ->required()
      ->type_name("FILE");
  command->add_option("-c,--count", options.count, "Stop after this many frames")
      ->check(CLI::PositiveNumber);
  AddDurationOption(*command, "--for", options.duration, "Stop after this long");
  command->add_option("FILTER", options.filter, "As for tcpdump");
  return command;
}

Status CaptureAs(const Path& config, const CaptureOptions& options) {
  ASSIGN_OR_RETURN(const Settings settings, Settings::Read(config));
  return Capture(settings.member, options);
}

Status Serve(const Path& config, bool insecure, const std::vector<std::string>& eal_arguments) {
  ASSIGN_OR_RETURN(Settings settings, Settings::Read(config));
  RETURN_IF_ERROR(settings.member.OpenCredentials(Role::kSlb, insecure));
  settings.eal.insert(settings.eal.end(), eal_arguments.begin(), eal_arguments.end());
  return RunBalancer(settings, config);
}

int Main(std::span<char*> arguments) {
  CLI::App app("Beaver's layer-4 load balancer.", "beaver-slb");
  app.footer("Arguments after -- go to DPDK's EAL.");
  Path config = "/etc/beaver/slb.yaml";
  app.add_option("--config", config, "The SLB's settings")
      ->type_name("FILE")
      ->capture_default_str();
  bool insecure = false;
  AddInsecureFlag(app, insecure);
  ReplayOptions replay_options;
  const CLI::App* replay = AddReplayCommand(app, replay_options);

  CaptureOptions capture_options;
  const CLI::App* capture = AddCaptureCommand(app, capture_options);
  const CLI::App* check = AddCheckCommand(app);
  std::vector<std::string> eal_arguments;
  if (const auto code = ParseCommandLine(app, arguments, eal_arguments)) return *code;
  if (check->parsed()) return ExitWith(Settings::Read(config).status());
  if (capture->parsed()) return ExitWith(CaptureAs(config, capture_options));
  return ExitWith(replay->parsed() ? Replay(replay_options)
                                   : Serve(config, insecure, eal_arguments));
}

}  // namespace
}  // namespace beaver::slb

int main(int argc, char** argv) { return beaver::slb::Main({argv, static_cast<size_t>(argc)}); }
