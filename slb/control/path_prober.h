#pragma once

#include <functional>
#include <set>

#include "common/model/findings.h"
#include "slb/tables/table_builder.h"

namespace beaver::slb {

// Finds the backends that this SLB's packets do not reach, by probes through the tunnel. It counts
// probes and not time, so an SLB that has been paused blames nobody. It has no clock or socket.
class PathProber {
 public:
  static constexpr Nanos kStep = 25ms;
  static constexpr size_t kStepsInRound = 20;  // Each backend gets one probe in a round.
  static constexpr size_t kMostInStep = 256;   // With more backends, a round takes more steps.
  static constexpr int kFall = 4;
  static constexpr int kRise = 2;

  struct Wire {
    std::function<void(std::span<const uint8_t>)> send;
    std::function<uint64_t(TargetIndex)> count_answers;
  };

  explicit PathProber(Wire wire) : wire_(std::move(wire)) {}

  // Call it after each assignment.
  void SetBackends(const TableBuilder& builder);
  void Step(const Tables& tables);

  const std::set<IpAddress>& unreachable() const { return unreachable_; }
  void Examine(const Tables& tables, Findings& findings) const;

 private:
  struct Path {
    IpAddress address;
    std::string name;
    TargetIndex target;
    std::optional<uint64_t> answers;  // When the last probe was sent.
    int against = 0;                  // Results in a row that say otherwise than the verdict.
  };

  void Probe(Path& path, const Tables& tables);

  const Wire wire_;
  std::vector<Path> paths_;  // In order of address.
  std::set<IpAddress> unreachable_;
  size_t step_ = 0;
  uint16_t round_ = 0;
};

}  // namespace beaver::slb
