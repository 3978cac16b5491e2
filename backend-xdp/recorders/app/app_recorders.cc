#include "backend-xdp/recorders/app/app_recorders.h"

#include <poll.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <csignal>

#include "backend-xdp/recorders/app/app_counters.h"

namespace beaver::backend {
namespace {

constexpr size_t kMaxPrograms = 512;
constexpr size_t kMaxWatchedBytes = 64 << 10;

// Anything else, such as a pipe, could keep the agent waiting.
bool RewindRegularFile(const UniqueFd& fd) {
  struct stat info {};
  return fstat(fd.get(), &info) == 0 && S_ISREG(info.st_mode) && lseek(fd.get(), 0, SEEK_SET) == 0;
}

// A watch stores nothing, so there the save function's output goes with the result.
StatusOr<v1::RecorderResult> ResultOf(const wire::Received& state, bool in_watch) {
  if (const std::string error = state.message.Text(); !error.empty()) return Failure("{}", error);
  if (state.descriptors.empty() || !std::ranges::all_of(state.descriptors, RewindRegularFile)) {
    return Invalid("its state is not in a regular file");
  }
  v1::RecorderResult result;
  ASSIGN_OR_RETURN(*result.mutable_counters(), ReadAppCounters(state.descriptors.front().get()));
  if (!in_watch || state.descriptors.size() == 1) return result;
  RETURN_IF_ERROR(
      ReadChunks(state.descriptors.back().get(), "its state", [&](std::string_view bytes) {
        *result.mutable_data() += bytes;
        return result.data().size() <= kMaxWatchedBytes
                   ? OkStatus()
                   : Failure("a watch carries at most {} from a save function",
                             FormatSize(kMaxWatchedBytes));
      }));
  return result;
}

}  // namespace

StatusOr<std::unique_ptr<Recorder>> AppRecorders::Open(
    const RecorderContext& context, const std::vector<AppRecorderSettings>& recorders) {
  std::unique_ptr<AppRecorders> opened(new AppRecorders(context, recorders));
  if (!recorders.empty()) RETURN_IF_ERROR(opened->Listen());
  return opened;
}

void AppRecorders::Introduce(v1::Hello& hello) const {
  for (const AppRecorderSettings& recorder : recorders_) {
    for (const std::string& slot : recorder.Slots()) {
      DeclareRecorder(
          hello, slot, v1::RECORDER_KIND_APP,
          {.needs_arming = true, .runs_in_watch = true, .can_restore = recorder.restore});
    }
  }
}

AppRecorders::~AppRecorders() {
  if (listener_.valid()) unlink(AppSocket(settings_).c_str());
}

Status AppRecorders::Listen() {
  const Path path = AppSocket(settings_);

  RETURN_IF_ERROR(MakeFolder(settings_.member.run_dir, 0755));
  ASSIGN_OR_RETURN(lock_, LockFile(path.native() + ".lock"));
  ASSIGN_OR_RETURN(listener_, ListenForPrograms(settings_, path));
  loop_.Watch(listener_.get(), [this] { Accept(); });
  return OkStatus();
}

void AppRecorders::Accept() {
  UniqueFd socket(accept4(listener_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
  if (!socket.valid() || programs_.size() >= kMaxPrograms) return;
  Program& program = programs_[socket.get()];
  program.socket = std::move(socket);
  loop_.Watch(program.socket.get(), [this, &program] { Receive(program); });
}

void AppRecorders::Receive(Program& program) {
  std::optional<wire::Received> received = wire::Receive(program.socket.get());
  if (!received && errno == EAGAIN) return;
  const bool welcomed = program.recorder != nullptr;
  const wire::Type type = received ? received->message.type : wire::Type{};
  if (type == wire::Type::kReady && welcomed) {
    program.ready_after = SnapshotId(received->message.last);
    program.abilities = received->message.first;
  } else if (type == wire::Type::kLoaded && welcomed) {
    const std::string error = received->message.Text();
    if (received->message.first == program.loads_sent)
      EndLoad(program, error.empty() ? OkStatus() : Failure("{}", error));
  } else if (type == wire::Type::kState && welcomed) {
    Collect(program, *std::move(received));
  } else if (type != wire::Type::kHello || welcomed ||
             !Welcome(program, received->message.Text())) {
    Drop(program);
  }
}

bool AppRecorders::Welcome(Program& program, const std::string& name) {
  const auto recorder = std::ranges::find(recorders_, name, &AppRecorderSettings::name);
  if (recorder == recorders_.end()) {
    if (std::exchange(stranger_, name) != name) {
      spdlog::warn("a program asks for the unknown recorder {}", Quoted(name));
    }
    return false;
  }
  program.recorder = &*recorder;
  AssignSlots();
  if (program.slot.empty()) {  // The snapshot under way would lack this process.
    for (auto& [fd, other] : programs_) {
      if (other.recorder == program.recorder) {
        Fail(other, Failure("one more process than expected has attached"));
      }
    }
  }
  return wire::Send(program.socket.get(),
                    wire::Message::Of(wire::Type::kWelcome, MaskOf(*recorder),
                                      recorder->handler_timeout.count(), settings_.member.name),
                    {datapath_.page_fd()});
}

void AppRecorders::AssignSlots() {
  for (auto& [fd, program] : programs_) {
    if (program.recorder == nullptr) continue;
    for (const std::string& slot : program.recorder->Slots()) {
      if (program.slot.empty() && FindSlot(slot) == nullptr) program.slot = slot;
    }
  }
}

AppRecorders::Program* AppRecorders::FindSlot(const std::string& slot) {
  const auto found =
      std::ranges::find_if(programs_, [&](const auto& entry) { return entry.second.slot == slot; });
  return found == programs_.end() ? nullptr : &found->second;
}

void AppRecorders::Drop(Program& program) {
  Fail(program, Failure("the program ended before it had sent its state"));
  EndLoad(program, Failure("the program ended while it loaded the state"));
  const int fd = program.socket.get();
  loop_.Forget(fd);
  programs_.erase(fd);
  AssignSlots();
}

void AppRecorders::Fail(Program& program, const Status& why) {
  const std::optional<SnapshotId> owed = std::exchange(program.owed, std::nullopt);
  if (!owed) return;
  program.timeout.reset();
  sender_.Send(order_.group, {*owed, order_.ids().last}, FailedResult(program.slot, why));
}

// One in a namespace that we cannot see has the id zero.
bool AppRecorders::Program::Orphaned() const {
  ucred peer{};
  socklen_t size = sizeof peer;
  getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size);
  pollfd closed{socket.get(), POLLRDHUP, 0};
  return peer.pid > 0 && kill(peer.pid, 0) != 0 && errno == ESRCH && poll(&closed, 1, 0) == 0;
}

Status AppRecorders::CheckProcesses(const AppRecorderSettings& recorder) const {
  size_t attached = 0;
  size_t ready = 0;
  for (const auto& [fd, program] : programs_) {
    if (program.recorder == &recorder && program.Orphaned()) {
      return Failure(
          "the process that opened {} has ended, and a forked child cannot save; open the recorder "
          "after the fork, in each process",
          Quoted(recorder.name));
    }
    attached += program.recorder == &recorder ? 1 : 0;
    ready += program.recorder == &recorder && program.ready_after ? 1 : 0;
  }
  if (attached == recorder.processes && ready == attached) return OkStatus();
  return Failure("{} of {} process(es) are attached to {}",
                 attached > recorder.processes ? attached : ready, recorder.processes,
                 Quoted(recorder.name));
}

uint64_t AppRecorders::MaskOf(const AppRecorderSettings& recorder) const {
  return uint64_t{1} << (&recorder - recorders_.data());
}

Arming AppRecorders::Arm(const Order& order) {
  uploads_.clear();  // Their round is over.
  for (auto& [fd, program] : programs_) {
    program.owed.reset();
    program.timeout.reset();
  }
  order_ = order;
  uint64_t mask = 0;
  std::vector<v1::RecorderResult> failures;
  for (const AppRecorderSettings& recorder : recorders_) {
    const std::vector<std::string> slots = recorder.Slots();
    if (!order.recorders.contains(slots.front())) continue;
    if (const Status status = CheckProcesses(recorder); !status.ok()) {
      failures.push_back(FailedResult(slots.front(), status));
      continue;
    }
    for (const std::string& slot : slots) FindSlot(slot)->owed = order.sid;
    mask |= MaskOf(recorder);
  }
  if (const Status status = datapath_.SetWanted(order.ids(), mask); !status.ok() && mask != 0) {
    failures.push_back(FailedResult(*order.recorders.begin(), status));
  }
  return {std::move(failures)};
}

void AppRecorders::Record(const GroupParams& /*params*/, SnapshotId sid) {
  reached_ = sid;
  for (auto& [fd, program] : programs_) {
    if (!program.timeout) Expect(program);
  }
}

// A program that is busy cuts by itself; an idle one needs to be told.
void AppRecorders::Expect(Program& program) {
  program.timeout.reset();
  if (!program.owed || *program.owed > reached_) return;
  wire::Send(program.socket.get(), wire::Message::Of(wire::Type::kCut));
  program.timeout.emplace(loop_, [this, &program] {
    Fail(program,
         Failure("the program did not save within {}", FormatDuration(program.recorder->timeout)));
  });
  program.timeout->After(program.recorder->timeout);
}

void AppRecorders::Collect(Program& program, wire::Received state) {
  const IdRun ids{SnapshotId(state.message.first), SnapshotId(state.message.last)};
  if (!program.owed || !ids.Contains(*program.owed)) return;
  StatusOr<v1::RecorderResult> read = ResultOf(state, order_.continuous);
  if (!read.ok()) {
    Fail(program, read.status());
    return;
  }
  program.owed = order_.continuous ? std::optional(ids.last.Next()) : std::nullopt;
  Expect(program);
  v1::RecorderResult result = *std::move(read);
  result.set_name(program.slot);
  if (state.descriptors.size() == 1 || order_.continuous) {
    sender_.Send(order_.group, ids, std::move(result));
    return;
  }
  uploads_.emplace_back([this, order = order_, result = std::move(result),
                         file = std::move(state.descriptors.back())](const std::stop_token& stop) {
    sender_.Upload(order, result, stop,
                   [&](const ByteSink& sink) { return ReadChunks(file.get(), "its state", sink); });
  });
}

std::string AppRecorders::Problem() const {
  for (const AppRecorderSettings& recorder : recorders_) {
    const Status status = CheckProcesses(recorder);
    if (status.ok()) continue;
    return Message(status) + (stranger_.empty() ? "" : "; one asks for " + Quoted(stranger_));
  }
  return "";
}

}  // namespace beaver::backend
