// Traffic for the rate limits, measured where it arrives. The tests and tools/bench share it.
#pragma once

#include <absl/synchronization/mutex.h>

#include <chrono>
#include <thread>

#include "tools/lab/lab.h"

namespace beaver::test {

using WallTime = std::chrono::system_clock::time_point;
inline WallTime WallNow() { return std::chrono::system_clock::now(); }

// Gives the lab's group these limits, each without its braces, and the services that the loads use.
// Each SLB gets a VIP that the router sends only to it.
void SetLimits(const lab::Lab& lab, const std::vector<std::string>& limits);
// The views that the controllers hear of, as in "slb0 slb1 | panic slb2".
std::string ViewsOf(const lab::Lab& lab, bool backends = false);

// UDP from the client, at a steady rate through each SLB. With `replies`, the backends send each
// datagram back, and those are what is measured.
class PacketLoad {
 public:
  static constexpr uint16_t kPort = 5000;
  struct Options {
    size_t size = 32;
    bool replies = false;
  };

  PacketLoad(const lab::Lab& lab, const Options& options);

  void SetRates(const std::vector<double>& by_slb);  // A second. The other SLBs get none.
  uint64_t sent() const { return sent_; }
  uint64_t received() const;
  // Of the datagrams that went through that SLB, or any.
  double Rate(WallTime from, WallTime to, std::optional<int> slb = {}) const;
  double WorstTwoSeconds(WallTime from) const;
  // How long after `from` every half second was within 5 % of `wanted`, up to now.
  Nanos TimeToSettle(WallTime from, double wanted) const;

 private:
  void Send(const std::stop_token& stop);
  void Receive(const std::stop_token& stop);

  const Options options_;
  UniqueFd client_;
  std::vector<UniqueFd> receivers_;
  std::atomic<uint64_t> sent_ = 0;
  mutable absl::Mutex mutex_;
  std::vector<double> rates_ ABSL_GUARDED_BY(mutex_);
  std::multimap<WallTime, int> arrivals_ ABSL_GUARDED_BY(mutex_);
  std::jthread sender_;
  std::jthread receiver_;
};

// TCP connections on which each backend sends to the client as fast as it may.
class DownloadLoad {
 public:
  static constexpr uint16_t kFirstPort = 5001;

  DownloadLoad(const lab::Lab& lab, const std::vector<int>& flows_by_backend,
               const std::string& congestion_control = "cubic");

  // What each has received so far, in the order of the backends.
  std::vector<uint64_t> Bytes() const;

 private:
  void Pump(const std::stop_token& stop);

  std::vector<UniqueFd> clients_;
  std::vector<UniqueFd> servers_;
  std::vector<std::atomic<uint64_t>> bytes_;
  std::jthread thread_;
};

}  // namespace beaver::test
