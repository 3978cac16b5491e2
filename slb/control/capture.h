// Both ends of "beaver-slb capture". They meet at a SEQPACKET socket: the client sends "=" and its
// filter, and gets "ok" or an error, and then the frames.
#pragma once

#include "common/event_loop.h"
#include "common/member/member_settings.h"
#include "slb/dataplane/dataplane.h"

namespace beaver::slb {

// Serves one capture at a time.
class CaptureServer {
 public:
  static StatusOr<std::unique_ptr<CaptureServer>> Open(EventLoop& loop,
                                                       const MemberSettings& settings,
                                                       Dataplane& dataplane);
  CaptureServer(const CaptureServer&) = delete;
  CaptureServer& operator=(const CaptureServer&) = delete;
  ~CaptureServer();

 private:
  CaptureServer(EventLoop& loop, Dataplane& dataplane) : loop_(loop), dataplane_(dataplane) {}
  void Accept();
  void Listen();
  void HangUp();

  EventLoop& loop_;
  Dataplane& dataplane_;
  Path path_;
  UniqueFd listener_;
  UniqueFd client_;
};

struct CaptureOptions {
  Path output;  // "-" for standard output.
  std::vector<std::string> filter;
  uint64_t count = 0;
  std::optional<Nanos> duration;
};

// Writes what the running SLB receives and sends, until a limit or SIGINT or SIGTERM.
Status Capture(const MemberSettings& settings, const CaptureOptions& options);

}  // namespace beaver::slb
