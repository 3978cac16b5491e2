#include "backend-xdp/libbeaver/agent_link.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <csignal>

#include "backend-xdp/libbeaver/log_requests.h"
#include "backend-xdp/libbeaver/reader.h"
#include "backend-xdp/libbeaver/writer.h"

namespace beaver::lib {
namespace {

constexpr int kRetryMilliseconds = 100;
constexpr int kForever = -1;

std::string AgentSocketPath() {
  const char* chosen = secure_getenv("BEAVER_SOCKET");
  return chosen != nullptr && *chosen != '\0' ? chosen : wire::kDefaultSocket;
}

UniqueFd ConnectTo(const std::string& path) {
  UniqueFd fd(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  sockaddr_un address{.sun_family = AF_UNIX};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  const bool connected =
      connect(fd.get(), reinterpret_cast<sockaddr*>(&address), sizeof address) == 0;
  return connected ? std::move(fd) : UniqueFd();
}

std::shared_ptr<const wire::SharedPage> MapPage(const UniqueFd& fd) {
  void* memory = mmap(nullptr, sizeof(wire::SharedPage), PROT_READ, MAP_SHARED, fd.get(), 0);
  if (memory == MAP_FAILED) return nullptr;
  return {static_cast<const wire::SharedPage*>(memory),
          [memory](const wire::SharedPage*) { munmap(memory, sizeof(wire::SharedPage)); }};
}

}  // namespace

AgentLink::AgentLink(std::string recorder, CutGuard& guard, CounterSet& counter_set, RecordLog* log,
                     int wakeup)
    : recorder_(std::move(recorder)),
      socket_path_(AgentSocketPath()),
      guard_(guard),
      counters_(counter_set),
      log_(log),
      wakeup_(wakeup) {
  // The program's signals are not for this thread. Faults are, as a save function may run on it.
  struct BlockedSignals {
    BlockedSignals() {
      sigset_t most;
      sigfillset(&most);
      for (const int fault : {SIGSEGV, SIGBUS, SIGFPE, SIGILL}) sigdelset(&most, fault);
      pthread_sigmask(SIG_BLOCK, &most, &before);
    }
    ~BlockedSignals() { pthread_sigmask(SIG_SETMASK, &before, nullptr); }
    sigset_t before{};
  } const blocked;
  thread_ = std::thread([this] { Run(); });
}

AgentLink::~AgentLink() {
  stopping_ = true;
  eventfd_write(wakeup_, 1);
  thread_.join();
}

std::string AgentLink::Backend() const {
  const std::lock_guard lock(mutex_);
  return backend_;
}

void AgentLink::SetBackend(std::string name) {
  const std::lock_guard lock(mutex_);
  backend_ = std::move(name);
}

void AgentLink::Run() {
  pthread_setname_np(pthread_self(), "libbeaver");
  do {
    const UniqueFd socket = ConnectTo(socket_path_);
    if (!socket.valid()) continue;
    if (Attach(socket.get())) Serve(socket.get());
    SetBackend("");
    log_socket_ = {};  // Before the guard stops noting cuts.
    guard_.Detach();
    while (auto cut = guard_.TakeCut()) {
      if (cut->changes) counters_.Fold(std::move(cut->changes));
    }
  } while (Wait(-1, 0, log_ != nullptr ? kRetryMilliseconds / 4 : kRetryMilliseconds));
}

bool AgentLink::Attach(int socket) {
  if (!wire::Send(socket, wire::Message::Of(wire::Type::kHello, 0, 0, recorder_))) return false;
  std::optional<wire::Received> welcome;
  while (!(welcome = wire::Receive(socket))) {
    if (errno != EAGAIN || !Wait(socket, POLLIN, kForever)) return false;
  }
  const wire::Message& message = welcome->message;
  if (message.type != wire::Type::kWelcome || welcome->descriptors.size() != 1) return false;
  auto page = MapPage(welcome->descriptors.front());
  if (!page) return false;
  const uint64_t sid =
      guard_.Attach({std::move(page), message.first, std::chrono::nanoseconds(message.last)});
  if (!wire::Send(socket, wire::Message::Of(wire::Type::kReady, guard_.Abilities(), sid)))
    return false;
  if (log_ != nullptr) AttachLog(sid);
  SetBackend(message.Text());
  return true;
}

// An agent with no log recorder has no such socket.
void AgentLink::AttachLog(uint64_t sid) {
  log_socket_ = ConnectTo(socket_path_ + wire::kLogSocketSuffix);
  if (!wire::Send(log_socket_.get(), wire::Message::Of(wire::Type::kLogHello, 0, sid, recorder_),
                  {log_->fd()}))
    log_socket_ = {};
}

// Any other message says to look at the page. One that the agent hangs up on is not for this
// program.
bool AgentLink::ServeLog() {
  while (log_socket_.valid()) {
    const auto request = wire::Receive(log_socket_.get());
    if (!request && errno != EAGAIN) log_socket_ = {};
    if (!request) break;
    const wire::Type type = request->message.type;
    if (type == wire::Type::kCopy) guard_.CopyState();
    if (type != wire::Type::kLoadCopy && type != wire::Type::kApply && type != wire::Type::kPromote)
      continue;
    standby_ = type != wire::Type::kPromote;
    std::string error;
    if (type == wire::Type::kLoadCopy) error = LoadCopy(guard_, *log_, *request);
    if (type == wire::Type::kApply) error = ApplyBatch(guard_, *log_, *request);
    if (!Send(log_socket_.get(), wire::Message::Of(wire::Type::kDone, 0, 0, error))) return false;
  }
  return true;
}

void AgentLink::Serve(int socket) {
  do {
    while (const auto received = wire::Receive(socket)) {  // Any other says to look at the page.
      if (received->message.type == wire::Type::kLoad && !Load(socket, *received)) return;
    }
    if (errno != EAGAIN || !ServeLog()) return;
    guard_.CatchUp(guard_.handlers().Mine());
  } while (SendCuts(socket) && Wait(socket, POLLIN, kForever));
}

bool AgentLink::Load(int socket, const wire::Received& order) {
  if (order.descriptors.empty()) return false;
  beaver_reader counters{order.descriptors.front().get()};
  struct stat info {};
  if (fstat(counters.file, &info) != 0) return false;
  std::string records(info.st_size, '\0');
  const std::string error =
      counters.Read(records.data(), records.size()) != info.st_size
          ? "cannot read the counters"
          : guard_.LoadState(records,
                             order.descriptors.size() > 1 ? order.descriptors.back().get() : -1);
  return Send(socket, wire::Message::Of(wire::Type::kLoaded, order.message.first, 0, error));
}

bool AgentLink::Send(int socket, const wire::Message& message, const std::vector<int>& files) {
  while (!wire::Send(socket, message, files)) {
    if (errno != EAGAIN || !Wait(socket, POLLOUT, kForever)) return false;
  }
  return true;
}

bool AgentLink::SendCuts(int socket) {
  while (auto cut = guard_.TakeCut()) {
    if (cut->copy) {
      const std::string error =
          FinishCopy(*cut, cut->changes ? counters_.Fold(std::move(cut->changes)) : "");
      if (!Send(log_socket_.get(), wire::Message::Of(wire::Type::kDone, 0, 0, error),
                error.empty() ? std::vector{cut->file.get()} : std::vector<int>()))
        return false;
      continue;
    }
    const UniqueFd counters(memfd_create("beaver-counters", MFD_CLOEXEC));
    if (cut->changes && !WriteWhole(counters.get(), counters_.Fold(std::move(cut->changes)))) {
      cut->error = "cannot write its counters";
    }
    std::vector<int> files;
    if (cut->error.empty()) files.push_back(counters.get());
    if (cut->error.empty() && cut->file.valid()) files.push_back(cut->file.get());
    if (!Send(socket, wire::Message::Of(wire::Type::kState, cut->first, cut->last, cut->error),
              files))
      return false;
  }
  return true;
}

// Returns false if the recorder is closing.
bool AgentLink::Wait(int socket, int16_t events, int milliseconds) const {
  std::array<pollfd, 3> sources = {{{wakeup_, POLLIN, 0},
                                    {socket, events, 0},
                                    {events == POLLIN ? log_socket_.get() : -1, POLLIN, 0}}};
  if (!stopping_) poll(sources.data(), sources.size(), milliseconds);
  eventfd_t ignored = 0;
  eventfd_read(wakeup_, &ignored);
  return !stopping_;
}

}  // namespace beaver::lib
