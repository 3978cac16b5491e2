#include "slb/control/path_prober.h"

#include <spdlog/spdlog.h>

#include "slb/packet/probe.h"

namespace beaver::slb {

void PathProber::SetBackends(const TableBuilder& builder) {
  const std::vector<Path> old = std::exchange(paths_, {});
  const std::set<IpAddress> were_unreachable = std::exchange(unreachable_, {});
  for (const auto& [id, group] : builder.groups()) {
    for (const auto& [address, backend] : group.backends) {
      if (!backend.pooled || !backend.answers_probes) continue;
      const auto known = std::ranges::lower_bound(old, address, {}, &Path::address);
      const bool same =
          known != old.end() && known->address == address && known->target == backend.target;
      paths_.push_back(same ? *known : Path{address, backend.name, backend.target});
      if (same && were_unreachable.contains(address)) unreachable_.insert(address);
    }
  }
  std::ranges::sort(paths_, {}, &Path::address);
}

void PathProber::Step(const Tables& tables) {
  const size_t steps = std::max(kStepsInRound, (paths_.size() + kMostInStep - 1) / kMostInStep);
  if (++step_ >= steps) {
    step_ = 0;
    ++round_;
  }
  for (size_t i = step_; i < paths_.size(); i += steps) Probe(paths_[i], tables);
}

// A probe that cannot be sent, for lack of a next hop, is one that gets no answer.
void PathProber::Probe(Path& path, const Tables& tables) {
  const uint64_t answers = wire_.count_answers(path.target);
  const bool was_unreachable = unreachable_.contains(path.address);
  if (const std::optional<uint64_t> before = std::exchange(path.answers, answers))
    path.against = (answers != *before) == was_unreachable ? path.against + 1 : 0;
  if (path.against >= (was_unreachable ? kRise : kFall)) {
    path.against = 0;
    if (unreachable_.erase(path.address) == 0) unreachable_.insert(path.address);
    spdlog::warn(
        "{} {}", path.name,
        was_unreachable ? "answers probes again" : "does not answer probes through the tunnel");
  }
  const Target& target = tables.target(path.target);
  if (target.longest_packet == 0) return;
  wire_.send(MakeProbe(target.header, *tables.self.AddressFor(path.address), path.address, round_));
}

void PathProber::Examine(const Tables& tables, Findings& findings) const {
  constexpr int kMostListed = 20;
  int listed = 0;
  for (const Path& path : paths_) {
    const std::optional<IpAddress> own = tables.self.AddressFor(path.address);
    if (!own || !unreachable_.contains(path.address) || ++listed > kMostListed) continue;
    AddFinding(
        findings, v1::SEVERITY_PROBLEM, "path",
        fmt::format(
            "the tunnel from {} to {} ({}) is broken, as probes get no answer{}", own->ToString(),
            path.name, path.address.ToString(),
            listed == kMostListed ? fmt::format("; {} are so in all", unreachable_.size()) : ""),
        fmt::format(
            "let UDP port {} pass both ways between those addresses: check routes and filters",
            tables.geneve_port));
  }
}

}  // namespace beaver::slb
