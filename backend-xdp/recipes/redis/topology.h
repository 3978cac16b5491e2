// What a backup says of its server's place among the others.
//
// The state is an RDB file. That of a replica or a cluster node has a trailer, which Redis ignores:
// the text of a nodes.conf, or "replica\n", and then the line "beaver-redis VERSION SIZE\n". The
// size is that of the text, in ten digits.
#pragma once

#include "backend-xdp/recipes/redis/client.h"

namespace beaver::recipes {

// One line of CLUSTER NODES or of nodes.conf.
struct ClusterNode {
  static std::vector<ClusterNode> ParseAll(const std::string& text);

  bool Has(std::string_view flag) const;
  std::string Line() const;

  std::string id;
  std::string address;
  Words flags;
  std::string master;
  std::string last_pong;
  std::string epoch;
  std::string link;
  Words slots;
};

struct Topology {
  static constexpr size_t kFooterSize = 26;

  // From the answers to CLUSTER NODES and CLUSTER INFO.
  static Topology OfClusterNode(const std::string& nodes, const std::string& info);

  // The size of the whole trailer, from the state's last kFooterSize bytes. Zero if it has none.
  static StatusOr<size_t> TrailerSize(std::string_view footer);
  static Topology FromTrailer(std::string_view trailer);
  std::string Trailer() const;

  // Changes the address, or the address and ports, of each node that has one of the first.
  void Readdress(const std::vector<std::pair<std::string, std::string>>& changes);

  bool replica = false;
  std::string nodes_file;  // Empty unless it is a cluster node.
};

}  // namespace beaver::recipes
