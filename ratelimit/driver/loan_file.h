#pragma once

#include "common/files.h"
#include "ratelimit/types.h"

namespace beaver::ratelimit {

// Tells a limiter's next run what this one may have lent. Loans are over in seconds, so the file
// need not outlast the host, and is never synced.
class LoanFile {
 public:
  explicit LoanFile(Path path) : path_(std::move(path)) {}

  // Empty if there is none to be read.
  gossip::SavedLoans Load() const;
  Status Save(const gossip::SavedLoans& loans);

 private:
  const Path path_;
  UniqueFd file_;
  std::string written_;
};

}  // namespace beaver::ratelimit
