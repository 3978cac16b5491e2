#include "tools/lab/delay_line.h"

#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>

#include <array>
#include <deque>

#include "tools/lab/namespaces.h"

namespace beaver::lab {
namespace {

using LineClock = RawClock<struct DelayLineHost>;

StatusOr<UniqueFd> OpenTap(const TapName& tap) {
  UniqueFd fd;
  RETURN_IF_ERROR(InNamespace(tap.name_space, [&]() -> Status {
    ASSIGN_OR_RETURN(fd, OpenFile("/dev/net/tun", O_RDWR | O_NONBLOCK));
    ifreq request{};
    tap.interface.copy(request.ifr_name, IFNAMSIZ - 1);
    request.ifr_flags = IFF_TAP | IFF_NO_PI;
    if (ioctl(fd.get(), TUNSETIFF, &request) == 0) return OkStatus();
    return ErrnoError("cannot attach to the tap {}", tap.interface);
  }));
  return fd;
}

// One direction. When it is full it stops reading, and the tap's own queue overflows.
class Lane {
 public:
  Lane(int from, int to, Nanos delay) : from_(from), to_(to), delay_(delay) {}

  pollfd Interest() const { return {from_, static_cast<int16_t>(full() ? 0 : POLLIN), 0}; }
  LineClock::time_point NextDue() const {
    return held_.empty() ? LineClock::time_point::max() : held_.front().due;
  }

  void Take() {
    constexpr int kBatch = 64;
    for (int i = 0; i < kBatch && !full(); ++i) {
      const ssize_t size = read(from_, buffer_.data(), buffer_.size());
      if (size <= 0) return;
      held_.push_back({LineClock::now() + delay_, std::string(buffer_.data(), size)});
    }
  }

  void Release() {
    for (const auto now = LineClock::now(); NextDue() <= now; held_.pop_front()) {
      // A link that is down loses the frame, as a real one would.
      WriteAll(to_, held_.front().frame, {}).IgnoreError();
    }
  }

 private:
  struct Held {
    LineClock::time_point due;
    std::string frame;
  };

  bool full() const { return held_.size() >= 20000; }

  int from_;
  int to_;
  Nanos delay_;
  std::deque<Held> held_;
  std::array<char, 16384> buffer_{};
};

}  // namespace

Status RunDelayLine(const TapName& one, const TapName& other, Nanos delay) {
  ASSIGN_OR_RETURN(const UniqueFd first, OpenTap(one));
  ASSIGN_OR_RETURN(const UniqueFd second, OpenTap(other));
  prctl(PR_SET_TIMERSLACK, 1);
  std::array lanes = {Lane(first.get(), second.get(), delay),
                      Lane(second.get(), first.get(), delay)};
  while (true) {
    std::array waiting = {lanes[0].Interest(), lanes[1].Interest()};
    const Nanos until_due = std::min(lanes[0].NextDue(), lanes[1].NextDue()) - LineClock::now();
    const timespec timeout = ToTimespec(std::clamp<Nanos>(until_due, 0ns, 1h));
    ppoll(waiting.data(), waiting.size(), &timeout, nullptr);
    for (size_t i = 0; i < lanes.size(); ++i) {
      if ((waiting[i].revents & POLLERR) != 0) return Failure("a tap device has gone");
      if (waiting[i].revents != 0) lanes[i].Take();
      lanes[i].Release();
    }
  }
}

}  // namespace beaver::lab
