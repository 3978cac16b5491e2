// What comes back from storage. The first byte chooses the parser, and the rest is its input.

#include "backend-xdp/libbeaver/wire.h"
#include "backend-xdp/recipes/redis/rdb_header.h"
#include "backend-xdp/recipes/redis/topology.h"
#include "tests/fuzz/targets.h"
#include "tools/beaverctl/manifest.h"

namespace beaver::fuzz {
namespace {

using recipes::Topology;

void ReadTrailer(std::string_view state) {
  const StatusOr<size_t> size = Topology::TrailerSize(
      state.substr(state.size() - std::min(state.size(), Topology::kFooterSize)));
  if (!size.ok() || *size > state.size()) return;
  Topology topology = Topology::FromTrailer(state.substr(state.size() - *size));
  topology.Readdress({{"1", "22"}});
  Topology::OfClusterNode(topology.nodes_file, topology.nodes_file);
}

void RunBackup(Input input) {
  if (input.empty()) return;
  const std::string text(input.begin() + 1, input.end());
  if (input.front() % 3 == 0) {
    const StatusOr<v1::Snapshot> snapshot = ctl::ParseManifest(text);
    Require(!snapshot.ok() || ctl::ParseManifest(ctl::FormatManifest(*snapshot)).ok());
  } else if (input.front() % 3 == 1) {
    recipes::RdbHeader::Parse(text);
    ReadTrailer(text);
  } else {
    for (std::string_view rest = text; wire::TakeRecord(rest);) {
    }
  }
}

std::vector<std::string> BackupSeeds() {
  const std::string manifest =
      R"({"version": 1, "verdict": "accepted", "sid": 1, "left_out": ["a"], "backends": [{"finished": true,
"recorders": [{"counters": {"sent": {"a": -1}, "entries": [{"key": "a", "key_base64": "/w=="}]}, "traffic": {"rows": [{"port": 1}]}}]}]})";
  Require(ctl::ParseManifest(manifest).ok());
  std::string records;
  wire::AppendRecord(records, {wire::CounterRecord::Kind::kEntry, "map", "key", 1});
  return {
      "0" + manifest,
      "1" + Topology::OfClusterNode("a 1:2@3,b myself,slave c 0 1 2 connected 1-2\n", "").Trailer(),
      "1REDIS0010\xfa\x08used-mem\xc1\x01\x02", "2" + records};
}

}  // namespace

const Target kBackup{RunBackup, BackupSeeds};

}  // namespace beaver::fuzz
