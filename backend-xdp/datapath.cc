#include "backend-xdp/datapath.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <netinet/in.h>
#include <spdlog/spdlog.h>
#include <sys/mman.h>

#include <atomic>
#include <bit>
#include <thread>

#include "backend-xdp/bpf_options.h"
#include "beaver.skel.h"
#include "proto/datagram.h"
#include "proto/services_file.h"

namespace beaver::backend {
namespace {

static_assert(BEAVER_MAX_IGNORE_RULES == kMaxIgnoreRules &&
              BEAVER_MAX_SERVICES == kMaxServices + 1);

static_assert(sizeof(beaver_page) == sizeof(wire::SharedPage));

constexpr auto kEventNames =
    std::to_array<std::string_view>({"unwrapped", "exempt", "drop_bad_inner", "drop_foreign_inner",
                                     "drop_no_headroom", "wrapped", "unwrappable", "count_lost"});
static_assert(kEventNames.size() == BEAVER_EVENTS);

int LogLibbpf(libbpf_print_level /*level*/, const char* format, va_list arguments) {
  if (!spdlog::should_log(spdlog::level::debug)) return 0;
  return std::vfprintf(stderr, format, arguments);
}

beaver_address ToBpf(const IpAddress& address) {
  return std::bit_cast<beaver_address>(address.bytes());
}

beaver_service ToBpf(const ServiceKey& service) {
  return {ToBpf(service.vip), htons(service.port), static_cast<uint16_t>(service.protocol)};
}

IpAddress FromBpf(const beaver_address& address) {
  return IpAddress(std::bit_cast<IpAddress::Bytes>(address));
}

uint64_t LoadShared(__u64& word) { return std::atomic_ref(word).load(); }

// Makes a BPF hash map hold `wanted`, given that it holds `present`, and keeps `present` true.
template <typename Key>
Status SyncMap(const bpf_map* map, std::map<Key, uint32_t>& present,
               const std::map<Key, uint32_t>& wanted) {
  std::erase_if(present, [&](const auto& entry) {
    const auto key = ToBpf(entry.first);
    return !wanted.contains(entry.first) && bpf_map_delete_elem(bpf_map__fd(map), &key) == 0;
  });
  for (const auto& [wanted_key, value] : wanted) {
    const auto found = present.find(wanted_key);
    if (found != present.end() && found->second == value) continue;
    const auto key = ToBpf(wanted_key);
    if (bpf_map_update_elem(bpf_map__fd(map), &key, &value, BPF_ANY) != 0) {
      return ErrnoError("cannot update the BPF map {}", bpf_map__name(map));
    }
    present[wanted_key] = value;
  }
  if (present == wanted) return OkStatus();
  return Failure("cannot remove an entry from the BPF map {}", bpf_map__name(map));
}

Status RunOnce(const bpf_program* program) {
  const std::array<uint8_t, 64> frame{};
  BpfOptions<bpf_test_run_opts> run;
  run.data_in = frame.data();
  run.data_size_in = frame.size();
  if (bpf_prog_test_run_opts(bpf_program__fd(program), &run) == 0) return OkStatus();
  return ErrnoError("cannot run the BPF program {}", bpf_program__name(program));
}

template <typename T>
StatusOr<std::span<T>> MapArray(const bpf_map* map, int protection) {
  const size_t count = bpf_map__max_entries(map);
  void* memory = mmap(nullptr, count * sizeof(T), protection, MAP_SHARED, bpf_map__fd(map), 0);
  if (memory == MAP_FAILED) return ErrnoError("cannot map the BPF array {}", bpf_map__name(map));
  return std::span(static_cast<T*>(memory), count);
}

}  // namespace

StatusOr<std::unique_ptr<Datapath>> Datapath::Load(const Options& options) {
  libbpf_set_print(LogLibbpf);
  std::unique_ptr<Datapath> datapath(new Datapath());
  RETURN_IF_ERROR(datapath->LoadPrograms(options));
  RETURN_IF_ERROR(datapath->MapState());
  return datapath;
}

Datapath::~Datapath() {
  if (page_ != nullptr) munmap(page_, sizeof *page_);
  if (!cpus_.empty()) munmap(cpus_.data(), cpus_.size_bytes());
  ring_buffer__free(cuts_);
  beaver_bpf__destroy(bpf_);
}

Status Datapath::LoadPrograms(const Options& options) {
  bpf_ = beaver_bpf__open();
  if (bpf_ == nullptr) return ErrnoError("cannot open the BPF programs");
  bpf_map__set_max_entries(bpf_->maps.cpus, libbpf_num_possible_cpus());
  bpf_map__set_max_entries(bpf_->maps.counts, std::max(options.count_rows, 1U));
  beaver_settings& settings = bpf_->bss->settings;
  settings.control_port = htons(options.control_port);
  settings.count_traffic = options.count_rows != 0 ? 1 : 0;
  settings.count_by_client = options.count_by_client ? 1 : 0;

  const int result = beaver_bpf__load(bpf_);
  if (result == 0) return OkStatus();
  return SystemError(-result,
                     result == -EPERM
                         ? "loading BPF needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN"
                         : "cannot load the BPF programs (SPDLOG_LEVEL=debug shows why)");
}

Status Datapath::MapState() {
  if (bpf_map_freeze(page_fd()) != 0) return ErrnoError("cannot freeze the BPF map sid");
  ASSIGN_OR_RETURN(const auto page, MapArray<wire::SharedPage>(bpf_->maps.sid, PROT_READ));
  page_ = page.data();
  ASSIGN_OR_RETURN(cpus_, MapArray<beaver_cpu>(bpf_->maps.cpus, PROT_READ));
  cuts_ = ring_buffer__new(
      bpf_map__fd(bpf_->maps.cuts), [](void*, void*, size_t) { return 0; }, nullptr, nullptr);
  return cuts_ != nullptr ? OkStatus() : ErrnoError("cannot open the BPF ring buffer");
}

// Packets may meet a mix of the old and new values. That is harmless: the old generation's rounds
// are over, and the new one's wait for our confirmation.
Status Datapath::Configure(const HostPlan& plan, uint32_t mtu) {
  RETURN_IF_ERROR(RaiseSid(OpeningId(plan.generation)));
  beaver_settings& settings = bpf_->bss->settings;
  settings.reserved = plan.reserved.value();
  settings.vni = plan.group.value();
  settings.address = htonl(plan.address.v4());
  settings.mtu = mtu;
  settings.geneve_port = htons(plan.geneve_port);
  settings.controller = ToBpf(plan.controller.address);
  settings.controller_port = htons(plan.controller.port);
  for (size_t i = 0; i < plan.ignore.size(); ++i) {
    const IgnoreRule& rule = plan.ignore[i];
    settings.ignore[i] = {ToBpf(rule.from.address), ToBpf(IpAddress(rule.from.Mask())),
                          htons(rule.port), htons(rule.remote_port),
                          static_cast<uint32_t>(rule.protocol)};
  }
  settings.ignore_count = plan.ignore.size();
  RETURN_IF_ERROR(SetServices(plan));
  RETURN_IF_ERROR(SetHosts(plan));
  Quiesce();
  return OkStatus();
}

Status Datapath::SetHosts(const HostPlan& plan) {
  std::map<IpAddress, uint32_t> wanted;
  for (const IpAddress& slb : plan.slbs) wanted[slb] = BEAVER_HOST_SLB;
  for (const IpAddress& peer : plan.member_peers) wanted[peer] = BEAVER_HOST_PEER;
  for (const IpAddress& vip : plan.vips) wanted[vip] = BEAVER_HOST_VIP;
  return SyncMap(bpf_->maps.hosts, hosts_, wanted);
}

Status Datapath::SetServices(const HostPlan& plan) {
  std::map<ServiceKey, uint32_t> wanted;
  for (const ServiceKey& service : plan.services) {
    const auto [entry, is_new] = service_numbers_.emplace(service, numbered_services_.size());
    if (is_new) numbered_services_.push_back(service);
    wanted.insert(*entry);
  }
  return SyncMap(bpf_->maps.services, services_, wanted);
}

SnapshotId Datapath::sid() const { return SnapshotId(std::atomic_ref(page_->sid).load()); }

Status Datapath::RaiseSid(SnapshotId sid) {
  bpf_->bss->page_request.sid = sid.value();
  while (this->sid() < sid) RETURN_IF_ERROR(RunOnce(bpf_->progs.beaver_publish));
  return OkStatus();
}

int Datapath::cut_fd() const { return ring_buffer__epoll_fd(cuts_); }

void Datapath::ClearCutSignal() { ring_buffer__consume(cuts_); }

void Datapath::Quiesce() const {
  std::atomic_thread_fence(std::memory_order_seq_cst);
  for (beaver_cpu& cpu : cpus_) {
    const uint64_t sequence = LoadShared(cpu.sequence);
    while (sequence % 2 == 1 && LoadShared(cpu.sequence) == sequence) std::this_thread::yield();
  }
}

StatusOr<std::vector<CountedTraffic>> Datapath::TakeCountsBelow(SnapshotId sid) {
  // Reading the map visits every bucket, so an idle backend skips it. BPF adds to these counters
  // only after it has counted the packet.
  uint64_t arrivals = 0;
  for (beaver_cpu& cpu : cpus_) {
    arrivals += LoadShared(cpu.events[BEAVER_EVENT_UNWRAPPED]) +
                LoadShared(cpu.bypasses[BEAVER_BYPASS_UNSTAMPED]);
  }
  if (arrivals_when_empty_ == arrivals) return std::vector<CountedTraffic>();
  bool emptied = true;
  constexpr uint32_t kBatch = 256;
  const int map = bpf_map__fd(bpf_->maps.counts);
  std::array<beaver_count_key, kBatch> keys;
  std::array<beaver_count, kBatch> values;
  std::vector<beaver_count_key> taken;
  std::vector<CountedTraffic> traffic;
  uint32_t position = 0;
  for (int result = 0; result == 0;) {
    uint32_t count = kBatch;
    result = bpf_map_lookup_batch(map, &position, &position, keys.data(), values.data(), &count,
                                  nullptr);
    if (result != 0 && result != -ENOENT) return SystemError(-result, "cannot read the counts");
    for (uint32_t i = 0; i < count; ++i) {
      emptied = emptied && keys[i].sid < sid.value();
      if (keys[i].sid >= sid.value()) continue;
      taken.push_back(keys[i]);
      traffic.push_back({SnapshotId(keys[i].sid), numbered_services_.at(keys[i].service),
                         FromBpf(keys[i].client), values[i]});
    }
  }
  uint32_t count = taken.size();
  if (count != 0 && bpf_map_delete_batch(map, taken.data(), &count, nullptr) != 0) {
    return ErrnoError("cannot clear the counts");
  }
  if (emptied) arrivals_when_empty_ = arrivals;
  return traffic;
}

bool Datapath::LostCountSince(SnapshotId sid) const {
  return std::ranges::any_of(
      cpus_, [&](beaver_cpu& cpu) { return LoadShared(cpu.lost_below) > sid.value(); });
}

std::optional<SeenBypass> Datapath::LastBypass() const {
  std::optional<SeenBypass> last;
  for (beaver_cpu& cpu : cpus_) {
    const KernelTime time(Nanos(LoadShared(cpu.bypass_time)));
    if (time == KernelTime() || (last && last->time >= time)) continue;
    // The kind and source may be those of a later bypass. They only serve the message.
    last = {time, static_cast<beaver_bypass>(cpu.bypass_kind), FromBpf(cpu.bypass_source)};
  }
  return last;
}

// If the run fails, the reading is an old one, and a bypass then only seems more recent.
KernelTime Datapath::Now() const {
  RunOnce(bpf_->progs.beaver_clock).IgnoreError();
  return KernelTime(Nanos(LoadShared(bpf_->bss->clock_reading)));
}

std::map<std::string, uint64_t> Datapath::ReadCounters() const {
  std::map<std::string, uint64_t> totals;
  for (beaver_cpu& cpu : cpus_) {
    for (size_t i = 0; i < kEventNames.size(); ++i) {
      totals[std::string(kEventNames[i])] += LoadShared(cpu.events[i]);
    }
    for (int i = 0; i < BEAVER_BYPASS_KINDS; ++i) {
      totals[fmt::format("bypass_{}", BypassName(beaver_bypass(i)))] += LoadShared(cpu.bypasses[i]);
    }
  }
  std::erase_if(totals, [](const auto& entry) { return entry.second == 0; });
  return totals;
}

int Datapath::ingress_fd() const { return bpf_program__fd(bpf_->progs.beaver_ingress); }

int Datapath::egress_fd() const { return bpf_program__fd(bpf_->progs.beaver_egress); }

int Datapath::hold_fd() const { return bpf_program__fd(bpf_->progs.beaver_match); }

beaver_hold& Datapath::hold() { return bpf_->bss->hold; }

int Datapath::page_fd() const { return bpf_map__fd(bpf_->maps.sid); }

Status Datapath::SetWanted(IdRun ids, uint64_t recorder_mask) {
  bpf_->bss->page_request = {0, ids.first.value(), ids.last.value(), recorder_mask};
  return RunOnce(bpf_->progs.beaver_publish);
}

}  // namespace beaver::backend
