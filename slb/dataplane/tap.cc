#include "slb/dataplane/tap.h"

#include <pcap/pcap.h>
#include <sys/socket.h>

#include <array>

namespace beaver::slb {

Tap::Tap(int socket) : socket_(socket), filter_(std::make_unique<bpf_program>()) {}

Tap::~Tap() { pcap_freecode(filter_.get()); }

StatusOr<std::unique_ptr<Tap>> Tap::Create(int socket, const std::string& filter) {
  std::unique_ptr<Tap> tap(new Tap(socket));
  const std::unique_ptr<pcap_t, decltype(&pcap_close)> compiler(
      pcap_open_dead(DLT_EN10MB, kLongestFrame), pcap_close);
  if (pcap_compile(compiler.get(), tap->filter_.get(), filter.c_str(), 1, PCAP_NETMASK_UNKNOWN) ==
      0) {
    return tap;
  }
  return Invalid("{} is not a filter: {}", Quoted(filter), pcap_geterr(compiler.get()));
}

bool Tap::Matches(std::span<const uint8_t> frame) const {
  const auto size = static_cast<uint32_t>(frame.size());
  const pcap_pkthdr header{.caplen = size, .len = size};
  return pcap_offline_filter(filter_.get(), &header, frame.data()) != 0;
}

bool Tap::Send(std::span<const uint8_t> frame) const {
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  const auto size = static_cast<uint32_t>(frame.size());
  std::array record = {static_cast<uint32_t>(now.tv_sec), static_cast<uint32_t>(now.tv_nsec / 1000),
                       size, size};
  std::array parts = {iovec{record.data(), sizeof record},
                      iovec{const_cast<uint8_t*>(frame.data()), size}};
  const msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
  return sendmsg(socket_, &message, MSG_DONTWAIT | MSG_NOSIGNAL) >= 0;
}

}  // namespace beaver::slb
