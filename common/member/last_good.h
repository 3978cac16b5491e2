#pragma once

#include "beaver/v1/membership.pb.h"
#include "common/member/member_settings.h"
#include "common/threads.h"

namespace beaver {

// A member's last good assignment, kept on disk so that it can start with no controller.
//
// The copy has no generation and no reserved ids. So an SLB that runs on it stamps 0, a backend
// trusts no stamp, and no snapshot can rest on it.
class LastGood {
 public:
  static constexpr uint32_t kFormatVersion = 1;

  struct Saved {
    v1::Assignment assignment;
    Endpoint controller;
  };

  explicit LastGood(const MemberSettings& settings);

  // kNotFound if there is none.
  StatusOr<Saved> Load() const;

  // Returns at once. The destructor waits for the write.
  void Save(v1::Assignment assignment, const Endpoint& controller);

  // Why the latest write failed. Empty if it did not.
  std::string Problem();

 private:
  void WritePending();
  Status Write(Saved saved);

  const std::string name_;
  const Path file_;
  std::string written_;  // On writer_.
  absl::Mutex mutex_;
  std::optional<Saved> pending_ ABSL_GUARDED_BY(mutex_);
  Status status_ ABSL_GUARDED_BY(mutex_);
  LoopThread writer_;
};

}  // namespace beaver
