// The loaded programs, with BPF_PROG_TEST_RUN. Each run has one fresh packet, and the kernel times
// it.

#include <numeric>

#include "backend-xdp/datapath/bpf_options.h"
#include "backend-xdp/recorders/kernel/traffic_counter.h"
#include "common/numbers.h"
#include "common/unique_fd.h"
#include "tests/bench/figure.h"
#include "tests/support/packets.h"

namespace beaver::bench {
namespace {

using test::Ip;

// It calls the helper, if there is one, with the context and these arguments.
StatusOr<UniqueFd> LoadTinyProgram(bpf_prog_type type, int helper = 0,
                                   const std::vector<int>& arguments = {}) {
  constexpr uint8_t kMove = BPF_ALU64 | BPF_MOV | BPF_K;
  std::vector<bpf_insn> code;
  for (const int value : arguments)
    code.push_back({.code = kMove, .dst_reg = static_cast<uint8_t>(code.size() + 2), .imm = value});
  if (helper != 0) code.push_back({.code = BPF_JMP | BPF_CALL, .imm = helper});
  code.insert(code.end(), {{.code = kMove}, {.code = BPF_JMP | BPF_EXIT}});
  UniqueFd program(bpf_prog_load(type, "tiny", "", code.data(), code.size(), nullptr));
  if (program.valid()) return program;
  return ErrnoError("cannot load a baseline program");
}

// The mean, without the slowest twentieth, which met an interrupt. `before` runs ahead of each
// packet.
Trial TimeRuns(int program, std::vector<test::Bytes> frames,
               const std::function<void(test::Bytes&)>& before = nullptr) {
  return [=]() mutable -> StatusOr<double> {
    std::vector<uint32_t> times(20'000);
    for (size_t i = 0; i < times.size(); ++i) {
      test::Bytes& frame = frames[i % frames.size()];
      if (before) before(frame);
      backend::BpfOptions<bpf_test_run_opts> run;
      run.data_in = frame.data();
      run.data_size_in = frame.size();
      if (bpf_prog_test_run_opts(program, &run) != 0) return ErrnoError("cannot run a program");
      times[i] = run.duration;
    }
    std::ranges::sort(times);
    times.resize(times.size() - times.size() / 20);
    return std::accumulate(times.begin(), times.end(), 0.0) / static_cast<double>(times.size());
  };
}

// From 64 clients.
std::vector<test::Bytes> Frames(const std::function<test::Bytes(int)>& make, int count = 64) {
  std::vector<test::Bytes> frames;
  for (int i = 1; i <= count; ++i) frames.push_back(test::Frame(make(i)));
  return frames;
}

StatusOr<std::unique_ptr<backend::Datapath>> LoadBenchDatapath() {
  ASSIGN_OR_RETURN(auto datapath, backend::Datapath::Load({.count_rows = 2 * 65536}));
  RETURN_IF_ERROR(
      datapath->Configure({.group = GroupId(1),
                           .generation = Generation(1),
                           .reserved = SnapshotId(UINT32_MAX),
                           .geneve_port = 6081,
                           .address = Ip("198.18.1.10"),
                           .services = {{{Ip("203.0.113.10"), v1::PROTOCOL_TCP, 80}},
                                        {{Ip("2001:db8:100::10"), v1::PROTOCOL_TCP, 80}}},
                           .vips = {Ip("203.0.113.10"), Ip("2001:db8:100::10")},
                           .slbs = {Ip("198.18.0.10")},
                           .member_peers = {Ip("198.18.1.11")}},
                          1500));
  return datapath;
}

StatusOr<Figures> MeasureChecksums() {
  ASSIGN_OR_RETURN(const auto datapath, LoadBenchDatapath());
  Figures figures;
  for (const size_t size : {40, 1440}) {
    const auto frames = Frames([&](int i) {
      return test::Wrapping{}.Around(
          test::IpPacket{.source = fmt::format("198.19.0.{}", i), .payload = test::Bytes(size - 40)}
              .Build());
    });
    const auto trial = [&](bool verify) -> Trial {
      return [&, verify]() -> StatusOr<double> {
        RETURN_IF_ERROR(datapath->SetDevices({.verify_checksums = verify}));
        return TimeRuns(datapath->ingress_fd(), frames)();
      };
    };
    ASSIGN_OR_RETURN(const auto times, Interleave(15, {trial(true), trial(false)}));
    figures.push_back({fmt::format("XDP: verifying {} bytes", size), "ns", times[0],
                       "not verifying", times[1], Score::kDifference});
  }
  return figures;
}

}  // namespace

StatusOr<Figures> MeasureBpf(const Path& /*scratch*/) {
  ASSIGN_OR_RETURN(const auto datapath, LoadBenchDatapath());
  backend::TrafficCounter recorder(*datapath, 65536);
  ASSIGN_OR_RETURN(const UniqueFd empty_xdp, LoadTinyProgram(BPF_PROG_TYPE_XDP));
  ASSIGN_OR_RETURN(const UniqueFd empty_tc, LoadTinyProgram(BPF_PROG_TYPE_SCHED_CLS));
  ASSIGN_OR_RETURN(const UniqueFd adjust_head,
                   LoadTinyProgram(BPF_PROG_TYPE_XDP, BPF_FUNC_xdp_adjust_head, {48}));
  constexpr int kTunnel =
      BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 | BPF_F_ADJ_ROOM_ENCAP_L4_UDP;
  ASSIGN_OR_RETURN(const UniqueFd adjust_room,
                   LoadTinyProgram(BPF_PROG_TYPE_SCHED_CLS, BPF_FUNC_skb_adjust_room,
                                   {48, BPF_ADJ_ROOM_MAC, kTunnel}));
  const auto stamped = Frames([](int i) {
    return test::Wrapping{}.Around(test::IpPacket{fmt::format("198.19.0.{}", i)}.Build());
  });
  const auto stamped6 = Frames([](int i) {
    return test::Wrapping{}.Around(
        test::IpPacket{fmt::format("2001:db8:19::{}", i), "2001:db8:100::10"}.Build());
  });
  const auto crowd = Frames(
      [](int i) {
        return test::Wrapping{}.Around(
            test::IpPacket{IpAddress::FromV4(0x64400000 + i).ToString()}.Build());
      },
      20'000);
  const auto to_peer = Frames([](int i) {
    return test::IpPacket{"198.18.1.10", "198.18.1.11", test::kTcp, static_cast<uint16_t>(i)}
        .Build();
  });
  const auto replies = Frames([](int i) {
    return test::IpPacket{"203.0.113.10", fmt::format("198.19.0.{}", i)}.Build();
  });

  // The agent's part, emptying the map, is not timed.
  const auto raise_id = [&](test::Bytes& frame) {
    const uint64_t next = datapath->sid().value() + 1;
    if (next % 2048 == 0) recorder.Record(datapath->sid(), false);
    StoreBig(&frame[54], next);
  };
  const int xdp = datapath->ingress_fd();
  const int tc = datapath->egress_fd();
  ASSIGN_OR_RETURN(const auto in,
                   Interleave(15, {TimeRuns(empty_xdp.get(), stamped), TimeRuns(xdp, stamped),
                                   TimeRuns(xdp, stamped6), TimeRuns(xdp, stamped, raise_id),
                                   TimeRuns(adjust_head.get(), stamped)}));
  ASSIGN_OR_RETURN(const auto many,
                   Interleave(5, {TimeRuns(xdp, crowd), TimeRuns(empty_xdp.get(), crowd)}));
  ASSIGN_OR_RETURN(const auto out,
                   Interleave(15, {TimeRuns(tc, to_peer), TimeRuns(empty_tc.get(), to_peer),
                                   TimeRuns(tc, replies), TimeRuns(adjust_room.get(), to_peer)}));
  ASSIGN_OR_RETURN(Figures checksums, MeasureChecksums());
  const auto counters = datapath->ReadCounters();
  if (counters.size() != 2 || !counters.contains("wrapped") || !counters.contains("unwrapped"))
    return Failure("some packets went another way");
  const char* empty = "an empty program";
  Figures figures{
      {"XDP: unwrap, cut and count", "ns", in[1], empty, in[0], Score::kDifference, {}, 30},
      {"XDP: bpf_xdp_adjust_head alone", "ns", in[4], empty, in[0], Score::kDifference},
      {"XDP: every packet makes a cut", "ns", in[3], empty, in[0], Score::kDifference},
      {"XDP: 20,000 clients between cuts", "ns", many[0], empty, many[1], Score::kDifference},
      {"XDP: IPv6 inside", "ns", in[2], empty, in[0], Score::kDifference},
      {"tc: wrap", "ns", out[0], empty, out[1], Score::kDifference, {}, 30},
      {"tc: bpf_skb_adjust_room alone", "ns", out[3], empty, out[1], Score::kDifference},
      {"tc: a reply to a client", "ns", out[2], empty, out[1], Score::kDifference}};
  figures.insert(figures.end(), checksums.begin(), checksums.end());
  return figures;
}

}  // namespace beaver::bench
