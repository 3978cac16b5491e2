#include "backend-xdp/hold/packet_queue.h"

#include <netinet/in.h>
#include <sys/socket.h>
// The kernel's headers must follow the C library's.
#include <libmnl/libmnl.h>
#include <libnetfilter_queue/libnetfilter_queue.h>
#include <linux/netfilter.h>

#include "backend-xdp/bpf/layout.h"
#include "backend-xdp/hold/queue_rule.h"

namespace beaver::backend {

Status PacketQueue::Bind(uint16_t number, uint64_t most_packets, WhenFull when_full) {
  constexpr uint64_t kBytesPerNotice = 2048;
  number_ = number;
  socket_ = UniqueFd(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_NETFILTER));
  const auto room =
      static_cast<int>(std::min<uint64_t>(most_packets * kBytesPerNotice, INT32_MAX / 2));
  setsockopt(fd(), SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room);

  alignas(nlmsghdr) std::array<char, 256> buffer{};
  nlmsghdr* request = nfq_nlmsg_put(buffer.data(), NFQNL_MSG_CONFIG, number);
  request->nlmsg_flags |= NLM_F_ACK;
  nfq_nlmsg_cfg_put_cmd(request, AF_INET, NFQNL_CFG_CMD_BIND);
  nfq_nlmsg_cfg_put_params(request, NFQNL_COPY_PACKET, LocalPacket::kHeaderBytes);
  nfq_nlmsg_cfg_put_qmaxlen(request, most_packets);
  for (const uint16_t attribute : {NFQA_CFG_FLAGS, NFQA_CFG_MASK}) {
    mnl_attr_put_u32(
        request, attribute,
        htonl((when_full == WhenFull::kPass ? NFQA_CFG_F_FAIL_OPEN : 0) | NFQA_CFG_F_GSO));
  }
  return ExchangeNetlink(socket_, request, request->nlmsg_len, 1,
                         fmt::format("cannot use netfilter queue {}, which must be free and needs "
                                     "the kernel module nfnetlink_queue",
                                     number));
}

std::vector<PacketQueue::Notice> PacketQueue::ReadNotices() const {
  std::vector<Notice> notices;
  alignas(nlmsghdr) std::array<char, 1024> buffer;
  // Bounded, so that a flood cannot keep us from the limits.
  for (int i = 0; i < 4096; ++i) {
    const ssize_t size = recv(fd(), buffer.data(), buffer.size(), MSG_DONTWAIT);
    if (size < 0 && errno != ENOBUFS) break;
    const auto* message = reinterpret_cast<const nlmsghdr*>(buffer.data());
    std::array<nlattr*, NFQA_MAX + 1> attributes{};
    if (!mnl_nlmsg_ok(message, static_cast<int>(size)) ||
        NFNL_MSG_TYPE(message->nlmsg_type) != NFQNL_MSG_PACKET ||
        nfq_nlmsg_parse(message, attributes.data()) < 0 || attributes[NFQA_PACKET_HDR] == nullptr) {
      continue;
    }
    // The packet's id comes first in its header, and the length is given only if the copy is short.
    const auto number = [&](int type) {
      return attributes[type] == nullptr ? 0 : ntohl(mnl_attr_get_u32(attributes[type]));
    };
    Notice& notice = notices.emplace_back(Notice{number(NFQA_PACKET_HDR), number(NFQA_CAP_LEN)});
    const nlattr* headers = attributes[NFQA_PAYLOAD];
    if (number(NFQA_IFINDEX_INDEV) != BEAVER_LOOPBACK_DEVICE || headers == nullptr) continue;
    notice.local = LocalPacket::Parse({static_cast<const uint8_t*>(mnl_attr_get_payload(headers)),
                                       mnl_attr_get_payload_len(headers)});
  }
  return notices;
}

void PacketQueue::SendVerdict(uint16_t type, uint32_t packet) const {
  alignas(nlmsghdr) std::array<char, 256> buffer{};
  nlmsghdr* verdict = nfq_nlmsg_put(buffer.data(), type, number_);
  nfq_nlmsg_verdict_put(verdict, static_cast<int>(packet), NF_ACCEPT);
  send(fd(), verdict, verdict->nlmsg_len, 0);
}

void PacketQueue::Accept(uint32_t packet) const { SendVerdict(NFQNL_MSG_VERDICT, packet); }

void PacketQueue::AcceptUpTo(uint32_t packet) const {
  SendVerdict(NFQNL_MSG_VERDICT_BATCH, packet);
}

}  // namespace beaver::backend
