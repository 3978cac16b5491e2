#include "slb/control/capture.h"

#include <fcntl.h>
#include <fmt/ranges.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>
#include <sys/un.h>

#include "common/daemon.h"

namespace beaver::slb {
namespace {

constexpr std::string_view kCaptureStarted = "ok";
constexpr std::string_view kCaptureRefused = "refused: ";

StatusOr<sockaddr_un> CaptureAddress(const MemberSettings& settings) {
  const Path path = settings.run_dir / (settings.name + ".capture");
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.native().size() >= sizeof address.sun_path) {
    return Failure("run_dir is too long a path to hold a socket");
  }
  path.native().copy(address.sun_path, sizeof address.sun_path - 1);
  return address;
}

void Tell(const UniqueFd& socket, std::string_view text) {
  send(socket.get(), text.data(), text.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
}

// Empty once the other end has gone.
std::string Hear(const UniqueFd& socket) {
  std::array<char, Tap::kLongestFrame + 16> buffer;
  const ssize_t size = recv(socket.get(), buffer.data(), buffer.size(), 0);
  return {buffer.data(), static_cast<size_t>(std::max<ssize_t>(size, 0))};
}

StatusOr<UniqueFd> StartCapture(const MemberSettings& settings, const CaptureOptions& options) {
  ASSIGN_OR_RETURN(const sockaddr_un address, CaptureAddress(settings));
  UniqueFd link(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0));
  const timeval patience{.tv_sec = 10};
  setsockopt(link.get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
  if (connect(link.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    return ErrnoError("cannot reach the SLB at {}", address.sun_path);
  }
  Tell(link, fmt::format("={}", fmt::join(options.filter, " ")));
  std::string answer = Hear(link);
  if (answer.starts_with(kCaptureRefused))
    return Failure("{}", answer.substr(kCaptureRefused.size()));
  // The tap is in place before the answer is sent, so frames may come first.
  while (!answer.empty() && answer != kCaptureStarted) answer = Hear(link);
  if (answer.empty()) return Failure("the SLB does not answer");
  return link;
}

Status WritePcapHeader(const UniqueFd& file, const Path& path) {
  constexpr uint32_t kEthernet = 1;
  constexpr std::array<uint32_t, 6> kHeader = {0xa1b2c3d4, 0x00040002,         0,
                                               0,          Tap::kLongestFrame, kEthernet};
  return WriteAll(file.get(), {reinterpret_cast<const char*>(kHeader.data()), sizeof kHeader},
                  path);
}

}  // namespace

StatusOr<std::unique_ptr<CaptureServer>> CaptureServer::Open(EventLoop& loop,
                                                             const MemberSettings& settings,
                                                             Dataplane& dataplane) {
  ASSIGN_OR_RETURN(const sockaddr_un address, CaptureAddress(settings));
  RETURN_IF_ERROR(MakeFolder(settings.run_dir, 0755));
  std::unique_ptr<CaptureServer> server(new CaptureServer(loop, dataplane));
  server->listener_ = UniqueFd(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  const int fd = server->listener_.get();
  unlink(address.sun_path);
  if (bind(fd, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      chmod(address.sun_path, 0600) != 0 || listen(fd, 4) != 0) {
    return ErrnoError("cannot listen on {}", address.sun_path);
  }
  server->path_ = address.sun_path;
  loop.Watch(fd, [self = server.get()] { self->Accept(); });
  return server;
}

CaptureServer::~CaptureServer() {
  HangUp();
  loop_.Forget(listener_.get());
  unlink(path_.c_str());
}

void CaptureServer::Accept() {
  UniqueFd client(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
  if (!client.valid()) return;
  const timeval patience{.tv_usec = 100'000};
  setsockopt(client.get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
  const int buffer_size = 8 << 20;
  if (setsockopt(client.get(), SOL_SOCKET, SO_SNDBUFFORCE, &buffer_size, sizeof buffer_size) != 0) {
    setsockopt(client.get(), SOL_SOCKET, SO_SNDBUF, &buffer_size, sizeof buffer_size);
  }
  const std::string request = Hear(client);
  Listen();
  StatusOr<std::unique_ptr<Tap>> tap = Failure("another capture is running");
  if (!client_.valid() && request.starts_with('='))
    tap = Tap::Create(client.get(), request.substr(1));
  if (tap.ok()) {
    dataplane_.SetTap(*std::move(tap));
    Tell(client, kCaptureStarted);
    client_ = std::move(client);
    loop_.Watch(client_.get(), [this] { Listen(); });
  } else {
    Tell(client, fmt::format("{}{}", kCaptureRefused, Message(tap.status())));
  }
}

void CaptureServer::Listen() {
  char byte = 0;
  if (client_.valid() && (recv(client_.get(), &byte, 1, MSG_DONTWAIT) >= 0 || errno != EAGAIN)) {
    HangUp();
  }
}

void CaptureServer::HangUp() {
  dataplane_.SetTap(nullptr);
  loop_.Forget(client_.get());
  client_ = UniqueFd();
}

Status Capture(const MemberSettings& settings, const CaptureOptions& options) {
  Daemon daemon;
  ASSIGN_OR_RETURN(const UniqueFd link, StartCapture(settings, options));
  ASSIGN_OR_RETURN(const UniqueFd file,
                   options.output == "-" ? UniqueFd(dup(STDOUT_FILENO))
                                         : OpenFile(options.output, O_WRONLY | O_CREAT | O_TRUNC));
  Status status = WritePcapHeader(file, options.output);
  RETURN_IF_ERROR(status);
  fmt::print(stderr, "capturing on {}\n", settings.name);

  EventLoop& loop = daemon.loop();
  uint64_t frames = 0;
  loop.Watch(link.get(), [&] {
    const std::string record = Hear(link);
    status = record.empty() ? Failure("the SLB has stopped")
                            : WriteAll(file.get(), record, options.output);
    if (status.ok() && ++frames != options.count) return;
    loop.Forget(link.get());
    loop.Stop();
  });
  EventLoop::Timer limit(loop, [&] { loop.Stop(); });
  if (options.duration) limit.After(*options.duration);
  loop.Run();
  fmt::print(stderr, "{} frames\n", frames);
  return status;
}

}  // namespace beaver::slb
