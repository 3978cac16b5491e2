#include "slb/replay/replay.h"

#include <fcntl.h>
#include <pcap/pcap.h>
#include <sched.h>

#include <thread>

#include "common/model/limits.h"
#include "common/model/services_file.h"
#include "slb/dataplane/dataplane.h"
#include "slb/replay/replay_load.h"
#include "slb/tables/table_builder.h"

namespace beaver::slb {
namespace {

// Made-up addresses for the outer headers.
constexpr MacAddress kReplayMac = {0x02, 0, 0, 0, 0, 0x01};
constexpr MacAddress kReplayNextHop = {0x02, 0, 0, 0, 0, 0x02};
constexpr std::array kReplayAddresses = {"198.18.0.10", "2001:db8::10"};
// Longer frames cannot be forwarded at any MTU, and arrive in several buffers, to be dropped.
constexpr uint32_t kLongestReplayBuffer = 16384;

struct CaptureSize {
  uint32_t packets = 0;
  uint32_t longest = 0;
};

StatusOr<CaptureSize> MeasureCapture(const Path& path) {
  RETURN_IF_ERROR(OpenFile(path, O_RDONLY).status());
  std::array<char, PCAP_ERRBUF_SIZE> error{};
  const std::unique_ptr<pcap_t, decltype(&pcap_close)> capture(
      pcap_open_offline(path.c_str(), error.data()), pcap_close);
  if (!capture) return Invalid("{}: {}", path.native(), error.data());
  if (const int link = pcap_datalink(capture.get()); link != DLT_EN10MB) {
    return Invalid("{}: the link type is {}; replay needs Ethernet", path.native(),
                   pcap_datalink_val_to_description_or_dlt(link));
  }
  CaptureSize size;
  pcap_pkthdr* header = nullptr;
  const u_char* data = nullptr;
  int result = 0;
  while ((result = pcap_next_ex(capture.get(), &header, &data)) == 1) {
    size = {size.packets + 1, std::max(size.longest, header->caplen)};
  }
  if (result == PCAP_ERROR) return Invalid("{}: {}", path.native(), pcap_geterr(capture.get()));
  return size;
}

StatusOr<std::unique_ptr<const Tables>> LoadTables(const ReplayOptions& options,
                                                   std::vector<std::shared_ptr<SidCell>>& cells) {
  ASSIGN_OR_RETURN(const std::string text, ReadFile(options.services));
  ASSIGN_OR_RETURN(const v1::Services services, ParseServices(options.services, text));
  v1::Assignment assignment;
  assignment.set_geneve_port(services.geneve_port());
  for (const v1::Group& group : services.groups()) {
    v1::GroupPlan& plan = *assignment.add_groups();
    plan.set_id(assignment.groups_size());
    *plan.mutable_services() = group.services();
    *plan.mutable_outbound() = group.outbound();
    *plan.mutable_limits() = group.limits();
    for (const v1::Backend& backend : group.backends()) {
      v1::BackendPlan& entry = *plan.add_backends();
      *entry.mutable_backend() = backend;
      if (backend.drained()) entry.mutable_backend()->set_weight(0);
      entry.set_presence(v1::PRESENCE_MEMBER);
    }
  }
  Identity self{.mac = kReplayMac, .mtu = options.mtu};
  for (const char* address : kReplayAddresses) self.addresses.push_back(*IpAddress::Parse(address));
  TableBuilder builder(self, options.workers);
  RETURN_IF_ERROR(builder.Assign(assignment));
  for (const v1::GroupPlan& plan : assignment.groups()) {
    cells.emplace_back(builder.cell(GroupId(plan.id())))->Publish(SnapshotId(options.sid));
  }
  for (const auto& [id, group] : builder.groups()) {  // As the only SLB.
    if (group.meters) group.meters->SetWholeLimits(group.limits, LimiterTime());
  }
  return builder.Build([](const IpAddress&) { return kReplayNextHop; });
}

// Workers take the last CPUs that this process may use, since the first tends to take the
// interrupts. The control thread has that one.
StatusOr<std::string> PlaceLcores(uint16_t workers) {
  cpu_set_t allowed;
  sched_getaffinity(0, sizeof allowed, &allowed);
  std::vector<int> cpus;
  for (int cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
    if (CPU_ISSET(cpu, &allowed)) cpus.push_back(cpu);
  }
  if (workers > cpus.size())
    return Invalid("{} workers need as many CPUs, but there are {}", workers, cpus.size());
  std::string lcores = fmt::format("--lcores=0@{}", cpus.front());
  for (size_t i = 1; i <= workers; ++i) lcores += fmt::format(",{}@{}", i, cpus[cpus.size() - i]);
  return lcores;
}

// Files go to DPDK by descriptor, since its device arguments cannot hold every file name.
StatusOr<std::vector<std::string>> ReplayEalArguments(const PortOptions& port,
                                                      const UniqueFd& input,
                                                      const UniqueFd& output) {
  constexpr uint64_t kBufferOverhead = 512;
  const uint64_t buffers = port.extra_buffers + uint64_t{16384} * port.queues;
  const uint64_t megabytes = 64 + (buffers * (port.longest_frame + kBufferOverhead) >> 20);
  ASSIGN_OR_RETURN(const std::string lcores, PlaceLcores(port.queues));
  std::string device = "--vdev=net_pcap0,";
  for (int i = 0; i < port.queues; ++i)
    device += fmt::format("rx_pcap={},", DescriptorPath(input).native());
  device += output.valid() ? "tx_pcap=" + DescriptorPath(output).native() : "infinite_rx=1";
  return std::vector<std::string>{"--no-pci",       "--no-huge", "--no-shconf",
                                  "--no-telemetry", "-m",        std::to_string(megabytes),
                                  lcores,           device};
}

StatusOr<UniqueFd> CreateOutput(const ReplayOptions& options) {
  if (options.loop) return UniqueFd();
  std::error_code ignored;
  for (const Path& source : {options.input, options.services}) {
    if (std::filesystem::equivalent(source, options.output, ignored)) {
      return Invalid("--out {} would overwrite an input", options.output.native());
    }
  }
  return OpenFile(options.output, O_WRONLY | O_CREAT | O_TRUNC, 0644);
}

// DPDK's pcap driver ignores write errors.
Status CheckOutputWhole(const Path& path, const Port::Stats& stats) {
  constexpr uint64_t kFileHeader = 24;
  constexpr uint64_t kFrameHeader = 16;
  std::error_code not_a_file;
  const uint64_t size = std::filesystem::file_size(path, not_a_file);
  if (not_a_file || stats.sent == 0 ||
      size == kFileHeader + kFrameHeader * stats.sent + stats.sent_bytes) {
    return OkStatus();
  }
  return Failure("{} is incomplete; the disk may be full", path.native());
}

// Returns forwarded packets a second, once the flow table has filled.
double MeasureRate(Dataplane& dataplane, Nanos duration) {
  const auto sample = [&] {
    return std::pair(SteadyClock::now(), dataplane.ReadCounters()["forwarded"]);
  };
  std::this_thread::sleep_for(duration / 10);
  const auto [start, before] = sample();
  std::this_thread::sleep_for(duration - duration / 10);
  const auto [end, after] = sample();
  dataplane.Stop();
  return static_cast<double>(after - before) / std::chrono::duration<double>(end - start).count();
}

}  // namespace

Status Replay(const ReplayOptions& options) {
  std::vector<std::shared_ptr<SidCell>> cells;
  ASSIGN_OR_RETURN(auto tables, LoadTables(options, cells));
  ASSIGN_OR_RETURN(const CaptureSize size, MeasureCapture(options.input));
  if (options.loop && (size.packets == 0 || size.longest > kLongestReplayBuffer)) {
    return Invalid("{}: --loop needs at least one frame, and none over {} bytes",
                   options.input.native(), kLongestReplayBuffer);
  }
  ASSIGN_OR_RETURN(const UniqueFd input, OpenFile(options.input, O_RDONLY));
  ASSIGN_OR_RETURN(const UniqueFd output, CreateOutput(options));

  const PortOptions port_options{
      .queues = options.workers,
      .longest_frame = std::clamp(size.longest, 256U, kLongestReplayBuffer),
      .extra_buffers = options.loop ? size.packets * options.workers : 0};
  ASSIGN_OR_RETURN(const auto eal_arguments, ReplayEalArguments(port_options, input, output));
  ASSIGN_OR_RETURN(const auto eal, Eal::Start(eal_arguments));
  ASSIGN_OR_RETURN(const auto port, Port::Open(*eal, port_options));
  const PortVariation variation(*port, size.packets, options.port_variants);
  std::jthread snapshots;
  if (options.snapshot_rate != 0)
    snapshots = ScheduleSnapshots(cells, SnapshotId(options.sid), options.snapshot_rate);
  const IdleMode idle = options.loop ? IdleMode::kSpin : IdleMode::kExit;
  ASSIGN_OR_RETURN(const auto dataplane,
                   Dataplane::Create(*port, idle, {.any_mac = true, .flows = options.flows}));
  dataplane->Publish(std::move(tables));
  dataplane->Start();
  const double rate = options.loop ? MeasureRate(*dataplane, *options.loop) : 0;
  dataplane->Wait();
  RETURN_IF_ERROR(CheckOutputWhole(options.output, port->ReadStats()));

  for (const auto& [name, count] : dataplane->ReadCounters()) fmt::print("{} {}\n", name, count);
  if (options.loop) fmt::print("{:.2f} Mpps\n", rate / 1e6);
  return OkStatus();
}

}  // namespace beaver::slb
