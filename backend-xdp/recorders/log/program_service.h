#pragma once

#include <map>

#include "backend-xdp/recorders/log/logged_service.h"
#include "backend-xdp/recorders/log/logging_program.h"
#include "backend-xdp/recorders/recorder.h"

namespace beaver::backend {

// A program that keeps its log through libbeaver. Its guard keeps later messages out of a cut, so
// no packet waits.
class ProgramService : public LoggedService {
 public:
  static StatusOr<std::unique_ptr<LoggedService>> Open(const RecorderContext& context,
                                                       const std::string& app, CutSink sink);
  ~ProgramService() override;

  std::unique_ptr<shipping::LogSource> MakeSource(const std::stop_token& stop) override;
  std::unique_ptr<shipping::LogTarget> MakeTarget(const std::stop_token& stop) override;
  void SetShipping(bool /*shipping*/) override {}
  void SetStride(uint64_t stride) override { stride_ = stride; }
  void Record(SnapshotId sid) override;

 private:
  // A program, and how far its cuts have been noted.
  struct Attached {
    std::shared_ptr<LoggingProgram> program;
    SnapshotId next;
    uint64_t cuts_read = 0;
  };

  ProgramService(const RecorderContext& context, std::string app, CutSink sink);

  void Accept();
  void Greet(int fd);
  StatusOr<std::shared_ptr<LoggingProgram>> Find();
  Status CheckOneAttached() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void NoteCuts();
  void ReadGuardCuts(Attached& attached, std::vector<StatusOr<shipping::NotedCut>>& cuts) const;

  EventLoop& loop_;
  const Datapath& datapath_;
  const Path path_;
  const std::string app_;
  const CutSink sink_;
  UniqueFd listener_;
  std::map<int, UniqueFd> strangers_;  // Until their hello.
  uint64_t stride_ = 1;
  SnapshotId reached_;
  int tries_ = 0;
  EventLoop::Timer retry_{loop_, [this] { NoteCuts(); }};

  absl::Mutex mutex_;
  std::vector<Attached> attached_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beaver::backend
