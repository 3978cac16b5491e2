#pragma once

#include <mutex>
#include <string_view>

#include "backend-xdp/libbeaver/log_wire.h"
#include "common/unique_fd.h"

namespace beaver::lib {

// The program's side of its log. Appending makes no system call, and never waits for the agent: the
// newest records overwrite the oldest.
class RecordLog {
 public:
  explicit RecordLog(size_t ring_bytes);  // Throws std::system_error.
  RecordLog(const RecordLog&) = delete;
  RecordLog& operator=(const RecordLog&) = delete;
  ~RecordLog();

  // From within the guard.
  void Append(std::string_view record);

  // These two are for while handlers wait.
  void NoteCut(uint64_t first, uint64_t last, bool sound);
  void NoteStateReplaced();

  wire::LogPage& page() const { return *page_; }
  int fd() const { return memory_.get(); }

 private:
  void Write(uint64_t offset, const void* data, size_t size);

  const size_t ring_bytes_;
  UniqueFd memory_;
  wire::LogPage* page_ = nullptr;
  std::mutex mutex_;
};

}  // namespace beaver::lib
