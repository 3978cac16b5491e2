#pragma once

#include "tests/bench/figure.h"
#include "tools/client/admin_client.h"
#include "tools/lab/lab.h"

namespace beaver::bench {

// A lab that lasts as long as this object.
class BenchLab {
 public:
  static StatusOr<std::unique_ptr<BenchLab>> Up(lab::Spec spec) {
    spec.name = "bench";
    spec.programs = Built("");
    ASSIGN_OR_RETURN(lab::Lab lab, lab::Lab::Up(spec));
    return std::make_unique<BenchLab>(std::move(lab));
  }

  explicit BenchLab(lab::Lab lab) : lab_(std::move(lab)), admin_(lab_.ControllerTarget()) {}
  BenchLab(const BenchLab&) = delete;
  BenchLab& operator=(const BenchLab&) = delete;
  ~BenchLab() { lab_.Down().IgnoreError(); }

  // Its output.
  StatusOr<std::string> Run(const std::string& host, const Command& command) const {
    ASSIGN_OR_RETURN(const Command full, lab_.CommandOn(host, command));
    ASSIGN_OR_RETURN(const lab::Output output, lab::Run(full));
    if (output.exit_code == 0) return output.out;
    return Failure("{} failed: {}{}", command.front(), output.out, output.err);
  }

  StatusOr<lab::Process> Start(const std::string& host, const Command& command) const {
    ASSIGN_OR_RETURN(const Command full, lab_.CommandOn(host, command));
    return lab::Process::Start(full, "/dev/null");
  }

  // Its totals.
  StatusOr<v1::WatchSummary> Watch(v1::WatchRequest request,
                                   const std::stop_token& stop = {}) const {
    request.set_vip(lab::kVip);
    v1::WatchSummary summary;
    RETURN_IF_ERROR(admin_.Watch(
        request, [&](const v1::WatchEvent& event) { summary = event.summary(); }, stop));
    return summary;
  }

  const lab::Lab& lab() const { return lab_; }
  const AdminClient& admin() const { return admin_; }

 private:
  lab::Lab lab_;
  AdminClient admin_;
};

}  // namespace beaver::bench
