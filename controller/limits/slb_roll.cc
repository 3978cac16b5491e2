#include "controller/limits/slb_roll.h"

#include <spdlog/spdlog.h>

#include "common/model/limits.h"
#include "controller/limits/limit_report.h"

namespace beaver::controller {

void SlbRoll::Check() {
  if (SteadyClock::now() < busy_until_->load() || !runtime_.driver.leads()) return;
  const v1::Services& services = runtime_.driver.services();
  Configuration::SlbLimiters connected = runtime_.driver.fleet().ConnectedLimiters();
  const auto same = [](const v1::SlbLimiter& stored, const auto& entry) {
    return stored.name() == entry.first && stored.incarnation() == entry.second.value();
  };
  if (std::ranges::equal(services.slb_limiters(), connected, same)) return;

  std::set<std::string> too_old;
  for (const auto& [name, session] : runtime_.driver.fleet().slbs()) {
    if (!connected.contains(name)) too_old.insert(name);
  }
  *busy_until_ = SteadyClock::time_point::max();
  runtime_.store_loop().Post([&configuration = runtime_.configuration, &server = server_,
                              busy_until = busy_until_, needed = HasSlbLimits(services),
                              connected = std::move(connected), too_old = std::move(too_old)] {
    const Status status = configuration.EditSlbLimiters([&](Configuration::SlbLimiters& slbs) {
      std::erase_if(slbs, [&](const auto& slb) {
        return !needed || too_old.contains(slb.first) || server.HasLeft(slb.first, slb.second);
      });
      for (const auto& [name, incarnation] : connected) slbs[name] = incarnation;
    });
    if (!status.ok()) spdlog::error("cannot note which SLBs share the limits: {}", Message(status));
    *busy_until = SteadyClock::now() + (status.ok() ? 0s : 5s);
  });
}

Status ForgetSlb(Runtime& runtime, MembershipServer& server, const std::string& name) {
  v1::FleetLimits limits;
  RETURN_IF_ERROR(runtime.loop.Call([&] {
    RETURN_IF_ERROR(runtime.driver.serving());
    limits = ListTeams(runtime.driver.services());
    const Fleet& fleet = runtime.driver.fleet();
    if (fleet.slbs().contains(name)) return Failure("{} is connected; stop it instead", name);
    if (!fleet.SeesStraySlb()) return OkStatus();
    return Failure("an SLB with no controller is still forwarding, and it may be {}", name);
  }));
  AddReports(server, limits);
  for (const v1::TeamStatus& team : limits.teams()) {
    if (!team.backends() &&
        std::ranges::count(team.limiters(), name, &v1::LimiterStatus::name) != 0)
      return Failure("{} was heard within the last 3 s, so it still counts", name);
  }
  bool found = false;
  RETURN_IF_ERROR(runtime.store_loop().Call([&] {
    return runtime.configuration.EditSlbLimiters(
        [&](Configuration::SlbLimiters& slbs) { found = slbs.erase(name) != 0; });
  }));
  if (found) return OkStatus();
  return Error(StatusCode::kNotFound,
               "no SLB named {} shares the limits; \"beaverctl limits\" lists them", Quoted(name));
}

}  // namespace beaver::controller
