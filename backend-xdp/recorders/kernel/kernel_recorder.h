#pragma once

#include "backend-xdp/recorders/kernel/traffic_counter.h"
#include "backend-xdp/recorders/recorder.h"

namespace beaver::backend {

// Sends the traffic counts for every id, unless an order says not to.
class KernelRecorder : public Recorder {
 public:
  static constexpr const char* kName = "kernel";

  // With no `max_rows`, the backend has none.
  KernelRecorder(const RecorderContext& context, std::optional<uint32_t> max_rows);

  void Introduce(v1::Hello& hello) const override;
  Arming Arm(const Order& order) override;
  void Record(const GroupParams& params, SnapshotId sid) override;
  void NoteRestart() override;

 private:
  StateSender& sender_;
  std::optional<TrafficCounter> counter_;
  Order order_;
  SnapshotId recorded_;
};

}  // namespace beaver::backend
