#include "backend-xdp/datapath/datapath.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <netinet/in.h>
#include <sys/mman.h>

#include <atomic>
#include <bit>
#include <thread>

#include "backend-xdp/datapath/bpf_options.h"
#include "backend-xdp/datapath/libbpf_log.h"
#include "beaver.skel.h"
#include "common/daemon.h"
#include "common/model/services_file.h"
#include "common/unique_fd.h"
#include "proto/wire/datagram.h"

namespace beaver::backend {
namespace {

static_assert(BEAVER_MAX_IGNORE_RULES == kMaxIgnoreRules &&
              BEAVER_MAX_SERVICES == kMaxServices + 1);

static_assert(int{BEAVER_FENCE_CLOSED} == v1::FENCE_STAGE_CLOSED &&
              int{BEAVER_FENCE_PEERS_ONLY} == v1::FENCE_STAGE_PEERS_ONLY);
static_assert(sizeof(beaver_page) == sizeof(wire::SharedPage));

constexpr auto kEventNames = std::to_array<std::string_view>(
    {"unwrapped", "exempt", "drop_bad_inner", "drop_foreign_inner", "drop_no_headroom", "wrapped",
     "unwrappable", "count_lost", "returned", "drop_unwrappable", "drop_bad_checksum",
     "drop_fenced", "probe_answered", "probe_from_non_member", "drop_over_limit"});
static_assert(kEventNames.size() == BEAVER_EVENTS);

uint64_t LoadShared(__u64& word) { return std::atomic_ref(word).load(); }

Status RunOnce(const bpf_program* program) {
  const std::array<uint8_t, 64> frame{};
  BpfOptions<bpf_test_run_opts> run;
  run.data_in = frame.data();
  run.data_size_in = frame.size();
  if (bpf_prog_test_run_opts(bpf_program__fd(program), &run) == 0) return OkStatus();
  return ErrnoError("cannot run the BPF program {}", bpf_program__name(program));
}

std::array<uint8_t, BEAVER_PORT_BITMAP_BYTES> PortBitmap(const HostPlan& plan) {
  std::array<uint8_t, BEAVER_PORT_BITMAP_BYTES> bitmap{};
  const auto set = [&](uint32_t port) { bitmap[port / 8] |= 1 << port % 8; };
  for (const auto& [key, target_port] : plan.services) {
    for (uint32_t port = key.port; port <= std::max(key.port, key.last_port); ++port) set(port);
    if (target_port != 0) set(target_port);
  }
  return bitmap;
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
  std::unique_ptr<Datapath> datapath(new Datapath());
  RETURN_IF_ERROR(datapath->LoadPrograms(options));
  RETURN_IF_ERROR(datapath->MapState());
  RETURN_IF_ERROR(datapath->SetWanted({}, 0));  // An earlier agent's order has ended with it.
  return datapath;
}

Datapath::~Datapath() {
  if (page_ != nullptr) munmap(page_, sizeof *page_);
  if (!cpus_.empty()) munmap(cpus_.data(), cpus_.size_bytes());
  if (!audits_.empty()) munmap(audits_.data(), audits_.size_bytes());
  if (limiting_ != nullptr) munmap(limiting_, sizeof *limiting_);
  ring_buffer__free(cuts_);
  ring_buffer__free(filling_);
  beaver_bpf__destroy(bpf_);
}

Status Datapath::LoadPrograms(const Options& options) {
  const LibbpfLog log;
  bpf_ = beaver_bpf__open();
  if (bpf_ == nullptr) return ErrnoError("cannot open the BPF programs");
  bpf_map__set_max_entries(bpf_->maps.cpus, libbpf_num_possible_cpus());
  bpf_map__set_max_entries(bpf_->maps.counts, std::max(options.count_rows, 1U));
  beaver_settings& settings = bpf_->bss->settings;
  settings.control_port = htons(options.control_port);
  settings.metrics_port = htons(options.metrics_port);
  settings.log_port = htons(options.log_port);
  settings.edition = 1;
  settings.log_rows = std::min<uint32_t>(options.count_rows / 2, BEAVER_LOG_ROWS);
  settings.rows_per_signal = settings.log_rows * 7 / 8 + 1;
  settings.count_traffic = options.count_rows != 0 ? 1 : 0;
  settings.count_by_client = options.count_by_client ? 1 : 0;

  if (options.predecessor >= 0) RETURN_IF_ERROR(Inherit(options.predecessor));
  const int result = beaver_bpf__load(bpf_);
  return result == 0 ? OkStatus() : log.LoadError(-result);
}

// The old and the new programs share these maps, so nothing falls between the two.
Status Datapath::Inherit(int program) {
  std::array<uint32_t, 64> ids{};
  bpf_prog_info program_info{};
  program_info.nr_map_ids = ids.size();
  program_info.map_ids = reinterpret_cast<uintptr_t>(ids.data());
  uint32_t size = sizeof program_info;
  if (bpf_obj_get_info_by_fd(program, &program_info, &size) != 0) {
    return ErrnoError("cannot inspect the earlier agent's program");
  }
  for (const uint32_t id :
       std::span(ids).first(std::min<size_t>(ids.size(), program_info.nr_map_ids))) {
    const UniqueFd old(bpf_map_get_fd_by_id(id));
    bpf_map_info info{};
    size = sizeof info;
    if (bpf_obj_get_info_by_fd(old.get(), &info, &size) != 0)
      return ErrnoError("cannot inspect a BPF map");
    for (bpf_map* map :
         {bpf_->maps.sid, bpf_->maps.origins, bpf_->maps.fragments, bpf_->maps.ways_back,
          bpf_->maps.client_ports, bpf_->maps.forwarded, bpf_->maps.closing}) {
      if (std::string_view(info.name) != bpf_map__name(map) || info.type != bpf_map__type(map) ||
          info.key_size != bpf_map__key_size(map) || info.value_size != bpf_map__value_size(map)) {
        continue;
      }
      if (bpf_map__reuse_fd(map, old.get()) != 0)
        return ErrnoError("cannot take over the BPF map {}", info.name);
      inherited_page_ = inherited_page_ || map == bpf_->maps.sid;
    }
  }
  return OkStatus();
}

Status Datapath::MapState() {
  if (!inherited_page_ && bpf_map_freeze(page_fd()) != 0)
    return ErrnoError("cannot freeze the BPF map sid");
  ASSIGN_OR_RETURN(const auto page, MapArray<wire::SharedPage>(bpf_->maps.sid, PROT_READ));
  page_ = page.data();
  ASSIGN_OR_RETURN(cpus_, MapArray<beaver_cpu>(bpf_->maps.cpus, PROT_READ | PROT_WRITE));
  ASSIGN_OR_RETURN(audits_, MapArray<beaver_audit>(bpf_->maps.audits, PROT_READ | PROT_WRITE));
  ASSIGN_OR_RETURN(const auto limiting,
                   MapArray<beaver_limiting>(bpf_->maps.limiting, PROT_READ | PROT_WRITE));
  limiting_ = limiting.data();
  limiting_->clients.secret = RandomBits();
  const auto open_ring = [](const bpf_map* map) {
    return ring_buffer__new(
        bpf_map__fd(map), [](void*, void*, size_t) { return 0; }, nullptr, nullptr);
  };
  cuts_ = open_ring(bpf_->maps.cuts);
  filling_ = open_ring(bpf_->maps.filling);
  return cuts_ != nullptr && filling_ != nullptr ? OkStatus()
                                                 : ErrnoError("cannot open a BPF ring buffer");
}

// Packets may meet a mix of the old and new values. That is harmless: the old generation's rounds
// are over, and the new one's wait for our confirmation.
Status Datapath::Configure(const HostPlan& plan, uint32_t mtu) {
  RETURN_IF_ERROR(RaiseSid(OpeningId(plan.generation)));
  beaver_settings& settings = bpf_->bss->settings;
  settings.reserved = plan.reserved.value();
  settings.vni = plan.group.value();
  settings.address = ToBpf(plan.address);
  settings.ipv6 = plan.address.is_v4() ? 0 : 1;
  settings.mtu = mtu;
  settings.geneve_port = htons(plan.geneve_port);
  std::vector<Endpoint> controllers = plan.Controllers();
  controllers.resize(BEAVER_MAX_CONTROLLERS, plan.controller);
  for (size_t i = 0; i < controllers.size(); ++i) {
    settings.controllers[i] = {ToBpf(controllers[i].address), htons(controllers[i].port)};
  }
  settings.partner = {ToBpf(plan.partner.address), htons(plan.partner.port)};
  for (size_t i = 0; i < plan.ignore.size(); ++i) {
    const IgnoreRule& rule = plan.ignore[i];
    settings.ignore[i] = {ToBpf(rule.from.address), ToBpf(IpAddress(rule.from.Mask())),
                          htons(rule.port), htons(rule.remote_port),
                          static_cast<uint32_t>(rule.protocol)};
  }
  settings.ignore_count = plan.ignore.size();
  const Status status = plan_maps_.Set(plan, *bpf_);
  if (plan.fence != v1::FENCE_STAGE_UNSPECIFIED)
    std::ranges::copy(PortBitmap(plan), bpf_->bss->service_ports);
  settings.fence = plan.fence;
  std::atomic_ref(settings.edition).fetch_add(1);
  Quiesce();
  return status;
}

Status Datapath::SetDevices(const DeviceRules& rules) {
  for (const auto& [device, vlan] : rules.ignored) ignored_.Want({device, vlan}, 0);
  for (const auto& [device, tags] : rules.wire_tags) {
    beaver_tags wire{};
    std::ranges::transform(std::span(tags).first(std::min(tags.size(), std::size(wire.tags))),
                           wire.tags, htonl);
    wire_tags_.Want(device, wire);
  }
  for (const MacAddress& mac : rules.own_macs) {
    uint64_t key = 0;
    std::memcpy(&key, mac.data(), mac.size());
    own_macs_.Want(key, 0);
  }
  bpf_->bss->settings.verifies_checksums = rules.verify_checksums ? 1 : 0;
  bpf_->bss->settings.has_vlans = rules.has_vlans ? 1 : 0;
  Status status = ignored_.Sync(bpf_->maps.ignored);
  status.Update(own_macs_.Sync(bpf_->maps.own_macs));
  status.Update(wire_tags_.Sync(bpf_->maps.wire_tags));
  return status;
}

int Datapath::TakeSplittingDevice() {
  return static_cast<int>(std::atomic_ref(bpf_->bss->splitting_device).exchange(0));
}

SnapshotId Datapath::sid() const { return SnapshotId(std::atomic_ref(page_->sid).load()); }

Status Datapath::RaiseSid(SnapshotId sid) {
  bpf_->bss->page_request.sid = sid.value();
  while (this->sid() < sid) RETURN_IF_ERROR(RunOnce(bpf_->progs.beaver_publish));
  return OkStatus();
}

int Datapath::cut_fd() const { return ring_buffer__epoll_fd(cuts_); }

int Datapath::filling_fd() const { return ring_buffer__epoll_fd(filling_); }

void Datapath::ClearSignals() {
  ring_buffer__consume(cuts_);
  ring_buffer__consume(filling_);
  std::atomic_ref(bpf_->bss->cut_signalled).store(0);
}

void Datapath::Quiesce() const {
  std::atomic_thread_fence(std::memory_order_seq_cst);
  for (beaver_cpu& cpu : cpus_) {
    const uint64_t sequence = LoadShared(cpu.sequence);
    while (sequence % 2 == 1 && LoadShared(cpu.sequence) == sequence) std::this_thread::yield();
  }
}

StatusOr<std::vector<CountedTraffic>> Datapath::TakeCountsBelow(SnapshotId sid) {
  std::vector<CountedTraffic> traffic;
  const auto add = [&](const beaver_count_key& key, const beaver_count& count) {
    traffic.push_back(
        {SnapshotId(key.sid), plan_maps_.service(key.service), FromBpf(key.client), count});
  };
  uint64_t map_rows = 0;
  for (beaver_cpu& cpu : cpus_) {
    uint64_t next = cpu.log.taken;
    for (const uint64_t end = LoadShared(cpu.log.added); next != end; ++next) {
      const beaver_log_row& row = cpu.log.rows[next % BEAVER_LOG_ROWS];
      if (row.key.sid >= sid.value()) break;
      add(row.key, row.count);
    }
    std::atomic_ref(cpu.log.taken).store(next);
    cpu.rows_since_signal = 0;
    map_rows += LoadShared(cpu.map_rows);
  }
  // Reading the map visits every bucket, so it is skipped while it is empty.
  if (map_rows == map_rows_taken_) return traffic;

  std::vector<beaver_count_key> taken;
  const auto take = [&](const beaver_count_key& key, const beaver_count& count) {
    if (key.sid >= sid.value()) return;
    taken.push_back(key);
    add(key, count);
  };
  RETURN_IF_ERROR((ReadMap<beaver_count_key, beaver_count>(bpf_->maps.counts, take)));
  uint32_t count = taken.size();
  const int result = count == 0 ? 0
                                : bpf_map_delete_batch(bpf_map__fd(bpf_->maps.counts), taken.data(),
                                                       &count, nullptr);
  map_rows_taken_ += count;
  if (result != 0) return SystemError(-result, "cannot clear the counts");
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

std::map<std::string, uint64_t> Datapath::ReadCounters(bool zeros_too) const {
  std::map<std::string, uint64_t> totals;
  for (beaver_cpu& cpu : cpus_) {
    for (size_t i = 0; i < kEventNames.size(); ++i) {
      totals[std::string(kEventNames[i])] += LoadShared(cpu.events[i]);
    }
    for (int i = BEAVER_BYPASS_NONE + 1; i < BEAVER_BYPASS_KINDS; ++i) {
      totals[fmt::format("bypass_{}", BypassName(beaver_bypass(i)))] += LoadShared(cpu.bypasses[i]);
    }
  }
  std::erase_if(totals, [&](const auto& entry) { return entry.second == 0 && !zeros_too; });
  return totals;
}

std::map<IpAddress, beaver_traffic> Datapath::ReadVipTraffic() const {
  std::map<IpAddress, beaver_traffic> totals;
  std::vector<beaver_traffic> by_cpu(cpus_.size());
  for (const auto& [vip, number] : plan_maps_.vip_numbers()) {
    const uint32_t key = number;
    if (bpf_map_lookup_elem(bpf_map__fd(bpf_->maps.vip_traffic), &key, by_cpu.data()) != 0)
      continue;
    for (const beaver_traffic& part : by_cpu) {
      totals[vip].packets += part.packets;
      totals[vip].bytes += part.bytes;
    }
  }
  return totals;
}

std::vector<BypassSource> Datapath::BypassSources() const {
  std::vector<BypassSource> sources;
  const auto add = [&](const beaver_bypass_key& key, const beaver_bypass_count& count) {
    sources.push_back({FromBpf(key.source), static_cast<beaver_bypass>(key.kind),
                       static_cast<uint8_t>(key.protocol), ntohs(key.port), ntohs(key.remote_port),
                       count.packets, KernelTime(Nanos(count.time))});
  };
  if (LastBypass())
    ReadMap<beaver_bypass_key, beaver_bypass_count>(bpf_->maps.bypass_sources, add).IgnoreError();
  return sources;
}

LimitMaps Datapath::limit_maps() { return {bpf_->bss->settings, *limiting_, cpus_}; }

int Datapath::ingress_fd() const { return bpf_program__fd(bpf_->progs.beaver_ingress); }

int Datapath::egress_fd() const { return bpf_program__fd(bpf_->progs.beaver_egress); }

int Datapath::hold_fd() const { return bpf_program__fd(bpf_->progs.beaver_match); }

beaver_hold& Datapath::hold() { return bpf_->bss->hold; }

int Datapath::log_hold_fd() const { return bpf_program__fd(bpf_->progs.beaver_log_match); }

beaver_log_hold& Datapath::log_hold() { return bpf_->bss->log_hold; }

int Datapath::page_fd() const { return bpf_map__fd(bpf_->maps.sid); }

Status Datapath::SetWanted(IdRun ids, uint64_t recorder_mask) {
  bpf_->bss->page_request = {0, ids.first.value(), ids.last.value(), recorder_mask};
  return RunOnce(bpf_->progs.beaver_publish);
}

}  // namespace beaver::backend
