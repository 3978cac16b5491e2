#include "backend-xdp/recipes/redis/topology.h"

#include <absl/strings/str_split.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "common/numbers.h"

namespace beaver::recipes {
namespace {

constexpr std::string_view kFooterStart = "beaver-redis ";
constexpr std::string_view kPlainReplica = "replica\n";
constexpr char kTrailerVersion = '1';
constexpr size_t kFieldsBeforeSlots = 8;

bool IsReplica(const std::string& nodes) {
  return std::ranges::any_of(ClusterNode::ParseAll(nodes), [](const ClusterNode& node) {
    return node.Has("myself") && node.Has("slave");
  });
}

}  // namespace

std::vector<ClusterNode> ClusterNode::ParseAll(const std::string& text) {
  std::vector<ClusterNode> nodes;
  for (const absl::string_view line : absl::StrSplit(text, '\n')) {
    const Words fields = absl::StrSplit(line, ' ', absl::SkipEmpty());
    if (fields.size() < kFieldsBeforeSlots) continue;
    nodes.push_back({fields[0], fields[1], absl::StrSplit(fields[2], ','), fields[3], fields[5],
                     fields[6], fields[7],
                     Words(fields.begin() + kFieldsBeforeSlots, fields.end())});
  }
  return nodes;
}

bool ClusterNode::Has(std::string_view flag) const { return std::ranges::count(flags, flag) != 0; }

std::string ClusterNode::Line() const {
  return fmt::format("{} {} {} {} 0 {} {} {}{}{}\n", id, address, fmt::join(flags, ","), master,
                     last_pong, epoch, link, slots.empty() ? "" : " ", fmt::join(slots, " "));
}

// Who had failed or answered then says nothing of the restored nodes. And one that has voted in no
// later epoch than the current one cannot vote twice.
Topology Topology::OfClusterNode(const std::string& nodes, const std::string& info) {
  Topology topology{IsReplica(nodes)};
  for (ClusterNode& node : ClusterNode::ParseAll(nodes)) {
    if (node.Has("handshake")) continue;
    std::erase_if(node.flags, [](const std::string& flag) { return flag.starts_with("fail"); });
    if (node.flags.empty()) node.flags = {"noflags"};
    node.last_pong = "0";
    topology.nodes_file += node.Line();
  }
  topology.nodes_file += fmt::format("vars currentEpoch {0} lastVoteEpoch {0}\n",
                                     ParseInfo(info)["cluster_current_epoch"]);
  return topology;
}

std::string Topology::Trailer() const {
  const std::string text = nodes_file.empty() && replica ? std::string(kPlainReplica) : nodes_file;
  return text.empty()
             ? ""
             : fmt::format("{}{}{} {:010}\n", text, kFooterStart, kTrailerVersion, text.size());
}

// An RDB file ends with the byte 0xff and a checksum, so it cannot end as a footer does.
StatusOr<size_t> Topology::TrailerSize(std::string_view footer) {
  if (footer.size() != kFooterSize || !footer.starts_with(kFooterStart)) return 0;
  const std::string_view rest = footer.substr(kFooterStart.size());
  const std::optional<uint64_t> size = ParseUnsigned(rest.substr(2, 10));
  if (!size || rest.back() != '\n') return 0;
  if (rest.front() != kTrailerVersion)
    return Failure("the state is from a later release of beaver-redis");
  return *size + kFooterSize;
}

Topology Topology::FromTrailer(std::string_view trailer) {
  const std::string text(trailer.substr(0, trailer.size() - std::min(trailer.size(), kFooterSize)));
  if (text == kPlainReplica) return {true};
  return {IsReplica(text), text};
}

void Topology::Readdress(const std::vector<std::pair<std::string, std::string>>& changes) {
  if (nodes_file.empty() || changes.empty()) return;
  std::string text;
  for (ClusterNode& node : ClusterNode::ParseAll(nodes_file)) {
    const std::string ports = node.address.substr(0, node.address.find(','));
    const std::string host = ports.substr(0, ports.rfind(':'));
    const auto change = std::ranges::find_if(
        changes, [&](const auto& one) { return one.first == host || one.first == ports; });
    if (change != changes.end()) node.address.replace(0, change->first.size(), change->second);
    text += node.Line();
  }
  nodes_file = text + nodes_file.substr(std::min(nodes_file.rfind("vars "), nodes_file.size()));
}

}  // namespace beaver::recipes
