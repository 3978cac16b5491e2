#include "backend-xdp/recipes/redis/topology.h"

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

using recipes::Topology;

constexpr const char* kNodes =
    "aa 203.0.113.10:7000@17000 master,fail? - 17 1700 1 disconnected 0-99 [5->-bb]\n"
    "bb 203.0.113.1:7001@17001,name myself,slave aa 0 1701 1 connected\n"
    "cc 203.0.113.10:7002@17002 handshake - 0 0 0 disconnected\n";

Topology ThroughTrailer(const Topology& topology) {
  const std::string state =
      "REDIS0010 and enough bytes to end as a footer might" + topology.Trailer();
  const size_t size =
      Must(Topology::TrailerSize(state.substr(state.size() - Topology::kFooterSize)));
  EXPECT_EQ(size, topology.Trailer().size());
  return Topology::FromTrailer(state.substr(state.size() - size));
}

TEST(RedisTopology, KeepsRolesSlotsAndEpochsButNoFailures) {
  const Topology topology =
      ThroughTrailer(Topology::OfClusterNode(kNodes, "cluster_current_epoch:9\r\n"));
  EXPECT_TRUE(topology.replica);
  EXPECT_EQ(topology.nodes_file,
            "aa 203.0.113.10:7000@17000 master - 0 0 1 disconnected 0-99 [5->-bb]\n"
            "bb 203.0.113.1:7001@17001,name myself,slave aa 0 0 1 connected\n"
            "vars currentEpoch 9 lastVoteEpoch 9\n");
}

TEST(RedisTopology, APlainMasterHasNoTrailer) {
  EXPECT_EQ(Topology().Trailer(), "");
  EXPECT_FALSE(ThroughTrailer({}).replica);
  EXPECT_EQ(Topology{true}.Trailer(), "replica\nbeaver-redis 1 0000000008\n");
  EXPECT_TRUE(ThroughTrailer({true}).replica);
  EXPECT_EQ(ThroughTrailer({true}).nodes_file, "");
  EXPECT_THAT(ErrorOf(Topology::TrailerSize("beaver-redis 2 0000000008\n")),
              HasSubstr("later release"));
}

TEST(RedisTopology, ChangesOnlyWholeAddresses) {
  Topology topology = Topology::OfClusterNode(kNodes, "cluster_current_epoch:9\r\n");
  topology.Readdress({{"203.0.113.1", "192.0.2.1"}, {"203.0.113.10:7000@17000", "192.0.2.9:1@2"}});
  EXPECT_THAT(
      topology.nodes_file,
      AllOf(HasSubstr("aa 192.0.2.9:1@2 master"), HasSubstr("bb 192.0.2.1:7001@17001,name "),
            testing::EndsWith("connected\nvars currentEpoch 9 lastVoteEpoch 9\n")));
}

}  // namespace
}  // namespace beaver::test
