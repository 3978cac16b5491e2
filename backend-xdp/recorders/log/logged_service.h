#pragma once

#include <functional>
#include <memory>

#include "common/model/findings.h"
#include "shipping/noted_cuts.h"

namespace beaver::backend {

// A kind of service whose log can be shipped. Use it on the loop only, but for the two makers.
class LoggedService {
 public:
  // Where its log stood for some ids, or why that is not known.
  using CutSink = std::function<void(StatusOr<shipping::NotedCut>)>;

  virtual ~LoggedService() = default;

  virtual std::unique_ptr<shipping::LogSource> MakeSource(const std::stop_token& stop) = 0;
  virtual std::unique_ptr<shipping::LogTarget> MakeTarget(const std::stop_token& stop) = 0;

  // Whether to note cuts. It is called again every second or so.
  virtual void SetShipping(bool shipping) = 0;
  // Only the ids that are multiples of this are needed.
  virtual void SetStride(uint64_t stride) = 0;
  // The backend has reached `sid`. If packets wait for the cut, it is made before this returns.
  virtual void Record(SnapshotId sid) = 0;

  virtual void Examine(Findings& /*findings*/) const {}
};

}  // namespace beaver::backend
