#include "slb/dataplane/port.h"

#include <fmt/ranges.h>
#include <rte_ethdev.h>
#include <spdlog/spdlog.h>

#include <bit>

#include "common/nic.h"
#include "slb/packet/packet.h"

namespace beaver::slb {
namespace {

constexpr uint16_t kDescriptors = 1024;
constexpr uint32_t kPoolCache = 256;
// For the workers' caches, held fragments and the neighbour queues, and for AF_XDP, whose rings
// hold 2,048 buffers each.
constexpr uint32_t kSpareBuffersPerQueue = 6656;

StatusOr<uint16_t> FindPort(const Eal& eal, const std::string& wanted) {
  std::vector<std::string> names;
  std::vector<uint16_t> matches;
  uint16_t id = 0;
  RTE_ETH_FOREACH_DEV(id) {
    std::array<char, RTE_ETH_NAME_MAX_LEN> name{};
    rte_eth_dev_get_name_by_port(id, name.data());
    names.emplace_back(name.data());
    if (wanted.empty() || wanted == names.back()) matches.push_back(id);
  }
  if (matches.size() == 1) return matches.front();
  const std::string& complaints = eal.account().complaints;
  std::string why = matches.empty() ? ExplainMissingPort(eal.account(), wanted) : "";
  if (!why.empty() && !complaints.empty()) why += " (" + complaints + ")";
  if (names.empty()) {
    if (why.empty()) why = complaints;
    return Failure("DPDK found no port; {}",
                   why.empty() ? "bind a NIC to vfio-pci, or pass --vdev after --" : why);
  }
  return Failure("{}; DPDK has: {}{}",
                 wanted.empty() ? "set \"port\" in the file" : "no port " + Quoted(wanted),
                 fmt::join(names, ", "), why.empty() ? "" : "; " + why);
}

void WarnOfFixedVlanFilter(const std::string& interface, uint16_t vlan) {
  if (interface.empty() || vlan == 0 || !Nic(interface).Feature("rx-vlan-filter").value_or(false))
    return;
  spdlog::warn(
      "{0} passes VLAN {1} only while the kernel has a device for it: ip link add link {0} up type "
      "vlan id {1}",
      interface, vlan);
}

}  // namespace

StatusOr<std::unique_ptr<Port>> Port::Open(const Eal& eal, const PortOptions& options) {
  ASSIGN_OR_RETURN(const uint16_t id, FindPort(eal, options.name));
  std::unique_ptr<Port> port(new Port(id, options.queues));
  DpdkOutput output;
  Status status = port->Configure(options);
  if (status.ok()) status = port->SetMtu(options.mtu);
  if (status.ok()) status = port->Start(options);
  if (status.ok() && options.vlan != 0) status = port->ReceiveVlan(options.vlan);
  if (status.ok() && !options.multicast.empty()) status = port->ReceiveMulticast(options.multicast);
  if (!status.ok()) port.reset();
  const std::string said = output.Finish();
  if (!status.ok()) return said.empty() ? status : Failure("{} ({})", Message(status), said);
  WarnOfFixedVlanFilter(port->interface_, options.vlan);  // The log was diverted until now.
  return port;
}

Port::~Port() {
  rte_eth_dev_stop(id_);
  rte_eth_dev_close(id_);
  rte_mempool_free(pool_);
}

Status Port::Configure(const PortOptions& options) {
  rte_eth_dev_info info{};
  int result = rte_eth_dev_info_get(id_, &info);
  if (result != 0) return DpdkError(result, "cannot query the port");
  driver_ = info.driver_name;
  if (std::array<char, IF_NAMESIZE> name{};
      driver_.starts_with("net_af_") && if_indextoname(info.if_index, name.data()) != nullptr) {
    interface_ = name.data();
  }
  if (const auto most = std::min(info.max_rx_queues, info.max_tx_queues); queues_ > most) {
    return Failure("{} workers need as many queues, but the {} port has {}", queues_, driver_,
                   most);
  }
  // Some drivers state only their longest frame.
  const uint32_t most_mtu = info.max_mtu != UINT16_MAX || !interface_.empty()
                                ? info.max_mtu
                                : info.max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN;
  if (options.mtu > most_mtu) {
    return Failure("mtu is {}, but the {} port takes at most {}", options.mtu, driver_, most_mtu);
  }

  rte_eth_conf config{};
  // AF_PACKET claims to take no jumbo frame, but takes what its interface and `framesz` allow.
  if (driver_ != "net_af_packet") config.rxmode.mtu = options.mtu;
  if (options.vlan != 0)
    config.rxmode.offloads = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
  filters_vlans_ = config.rxmode.offloads != 0;
  const uint64_t checksums =
      options.checksum_offload ? RTE_ETH_TX_OFFLOAD_IPV4_CKSUM | RTE_ETH_TX_OFFLOAD_UDP_CKSUM : 0;
  config.txmode.offloads = info.tx_offload_capa & (RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE | checksums);
  offloads_ = {(config.txmode.offloads & RTE_ETH_TX_OFFLOAD_IPV4_CKSUM) != 0,
               (config.txmode.offloads & RTE_ETH_TX_OFFLOAD_UDP_CKSUM) != 0};
  const uint64_t rss =
      info.flow_type_rss_offloads & (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP);
  if (queues_ > 1 && rss != 0) {
    config.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
    config.rx_adv_conf.rss_conf.rss_hf = rss;
  }
  result = rte_eth_dev_configure(id_, queues_, queues_, &config);
  return result == 0 ? OkStatus() : DpdkError(result, "cannot configure the port");
}

// AF_XDP and ena take no MTU from the configuration. The host may be using an interface too, so its
// MTU is never lowered.
Status Port::SetMtu(uint16_t mtu) {
  if (!interface_.empty()) return Nic(interface_).RaiseMtu(mtu);
  const int result = rte_eth_dev_set_mtu(id_, mtu);
  if (result == 0 || result == -ENOTSUP) return OkStatus();
  return DpdkError(result, fmt::format("cannot give the {} port an MTU of {}", driver_, mtu));
}

// virtio and virtual functions pass no tagged frame until its VLAN is registered.
Status Port::ReceiveVlan(uint16_t vlan) {
  if (!interface_.empty()) {
    // The kernel's driver filters, and AF_XDP does not learn of a tag that the NIC has stripped.
    Nic nic(interface_);
    nic.SetFeature("rx-vlan-filter", false).IgnoreError();
    if (driver_ == "net_af_xdp") nic.SetFeature("rx-vlan-hw-parse", false).IgnoreError();
  }
  const int result = filters_vlans_ ? rte_eth_dev_vlan_filter(id_, vlan, 1) : 0;
  return result == 0 ? OkStatus() : DpdkError(result, fmt::format("cannot receive VLAN {}", vlan));
}

// A virtual function that its host does not trust refuses all-multicast, or ignores the request,
// but takes a list. A virtual device that has neither call filters nothing.
Status Port::ReceiveMulticast(const std::vector<MacAddress>& groups) {
  std::vector<rte_ether_addr> list;
  for (const MacAddress& group : groups) list.push_back(std::bit_cast<rte_ether_addr>(group));
  const int listed = rte_eth_dev_set_mc_addr_list(id_, list.data(), list.size());
  const int all = rte_eth_allmulticast_enable(id_);
  if (listed == 0 || all == 0 || (listed == -ENOTSUP && all == -ENOTSUP)) return OkStatus();
  return DpdkError(all != -ENOTSUP ? all : listed,
                   "cannot receive multicast, which IPv6 needs; on a virtual function's host, run "
                   "\"ip link set DEVICE vf N trust on\"");
}

Status Port::CreatePool(const PortOptions& options, uint32_t descriptors) {
  const uint32_t count = queues_ * (descriptors + kSpareBuffersPerQueue) + options.extra_buffers;
  // Drivers round the room down to a multiple of up to 1,024 bytes.
  const uint32_t room =
      options.longest_frame != 0
          ? options.longest_frame
          : std::max<uint32_t>(RTE_MBUF_DEFAULT_DATAROOM, (options.mtu + 128 + 1023) / 1024 * 1024);
  pool_ =
      rte_pktmbuf_pool_create("packets", count, kPoolCache, 0, RTE_PKTMBUF_HEADROOM + room, node());
  if (pool_ != nullptr) return OkStatus();
  return DpdkError(
      -rte_errno,
      fmt::format("cannot allocate {} packet buffers of {} bytes; give DPDK more memory{}", count,
                  room, node() < 0 ? "" : fmt::format(" on NUMA node {}, the NIC's", node())));
}

Status Port::Start(const PortOptions& options) {
  uint16_t receive = kDescriptors;
  uint16_t send = kDescriptors;
  int result = rte_eth_dev_adjust_nb_rx_tx_desc(id_, &receive, &send);
  if (result != 0) return DpdkError(result, "cannot size the port's queues");
  RETURN_IF_ERROR(CreatePool(options, receive + send));

  const int socket = node();
  for (uint16_t queue = 0; queue < queues_; ++queue) {
    result = rte_eth_rx_queue_setup(id_, queue, receive, socket, nullptr, pool_);
    if (result == 0) result = rte_eth_tx_queue_setup(id_, queue, send, socket, nullptr);
    if (result != 0) {
      return DpdkError(result, fmt::format("cannot set up queue {} of the {} port; it may be in "
                                           "use, or need privileges",
                                           queue, driver_));
    }
  }
  result = rte_eth_dev_start(id_);
  if (result != 0) return DpdkError(result, "cannot start the port");
  rte_ether_addr address{};
  result = rte_eth_macaddr_get(id_, &address);
  if (result != 0) return DpdkError(result, "cannot read the port's MAC address");
  mac_ = std::to_array(address.addr_bytes);
  return OkStatus();
}

rte_mbuf* Port::NewPacket(std::span<const uint8_t> frame) const {
  rte_mbuf* mbuf = rte_pktmbuf_alloc(pool_);
  if (mbuf == nullptr) return nullptr;
  std::memcpy(rte_pktmbuf_mtod(mbuf, void*), frame.data(), frame.size());
  mbuf->pkt_len = mbuf->data_len = frame.size();
  return mbuf;
}

Port::Stats Port::ReadStats() const {
  rte_eth_stats stats{};
  rte_eth_stats_get(id_, &stats);
  return {stats.imissed + stats.rx_nombuf, stats.opackets, stats.obytes};
}

int Port::node() const { return rte_eth_dev_socket_id(id_); }

Status Port::StopMerging() const {
  if (interface_.empty() || driver_ != "net_af_packet") return OkStatus();
  Nic nic(interface_);
  for (const char* feature : {"rx-gro", "rx-gro-hw", "rx-lro"}) {
    if (!nic.Feature(feature).value_or(false)) continue;
    RETURN_IF_ERROR(nic.SetFeature(feature, false));
    if (nic.Feature(feature).value_or(false)) return Failure("{} keeps {} on", interface_, feature);
    spdlog::warn("turned {} off on {}, as merged frames are too large to forward", feature,
                 interface_);
  }
  return OkStatus();
}

bool Port::LinkUp() const {
  rte_eth_link link{};
  return rte_eth_link_get_nowait(id_, &link) != 0 || link.link_status == RTE_ETH_LINK_UP;
}

}  // namespace beaver::slb
