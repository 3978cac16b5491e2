#pragma once

#include <functional>
#include <map>
#include <optional>

#include "beaver/v1/services.pb.h"
#include "common/clock.h"

namespace beaver::controller {

// The backends that a change of configuration has removed while they were alive. Each keeps the
// flows that it has, and stays a member, until its group's removal_delay has passed or it falls.
class RetiringBackends {
 public:
  struct RetiringBackend {
    std::string group;
    v1::Backend backend;
    std::optional<ControllerTime> until;  // Set by the first Expire.
  };

  // `alive` are the live backends of the configuration that `services` replaces. A retiree whose
  // address is needed goes at once.
  void Update(std::vector<RetiringBackend> alive, const v1::Services& services);

  // Takes out and returns those whose time is up, or for which `fallen` holds.
  std::vector<RetiringBackend> Expire(ControllerTime now,
                                      const std::function<bool(const RetiringBackend&)>& fallen);

  ControllerTime NextExpiry() const;
  std::vector<v1::Backend> Of(const std::string& group) const;
  bool Contains(const std::string& name) const { return retiring_.contains(name); }

 private:
  std::map<std::string, RetiringBackend> retiring_;
  std::map<std::string, Nanos> delays_;  // By group.
};

}  // namespace beaver::controller
