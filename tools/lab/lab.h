// A small data centre in network namespaces, running the real binaries.
//
// A lab outlives the process that brings it up: all that is known of it is in its folder, so any
// process can open it by name. It needs root.
#pragma once

#include <csignal>
#include <functional>

#include "beaver/v1/snapshot.pb.h"
#include "tools/lab/programs.h"
#include "tools/lab/readiness.h"
#include "tools/lab/spec.h"

namespace beaver::lab {

class Lab {
 public:
  // Returns once the VIP is served and a snapshot can start. If it fails, or a SIGINT or SIGTERM
  // that the caller has blocked is pending, it leaves nothing behind.
  static StatusOr<Lab> Up(const Spec& spec);
  // With no `timeout`, the one that it was brought up with.
  static StatusOr<Lab> Open(const std::string& name, std::optional<Nanos> timeout = {});

  // Ends every process in the lab's namespaces, and removes them and its folder.
  Status Down() const;

  // Ends the host's programs. An SLB's route is withdrawn first, unless the signal is SIGKILL,
  // which stands for a crash: then the route goes afterwards. Likewise, a backend is detached only
  // if it is no crash.
  Status Stop(const std::string& host, int signal = SIGTERM) const;
  // Starts those that are not running, and waits until they are ready.
  Status Start(const std::string& host) const;

  // Ends only Beaver's own daemon on the host, and starts it again at once, as in an upgrade.
  Status Restart(const std::string& host, int signal = SIGTERM) const;

  // Cuts the primary site off and kills it, all at once. Start brings each host back.
  Status Disaster() const;

  // Stop and start only a backend's service. StartApp does not wait until it is ready.
  Status StopApp(const std::string& host) const;
  Status StartApp(const std::string& host) const;
  // Replaces it with a new one that has no data.
  Status WipeApp(const std::string& host) const;

  // `command` on the host, with PATH, BEAVER_CONTROLLER and BEAVER_SOCKET set.
  StatusOr<Command> CommandOn(const std::string& host, const Command& command) const;
  // Runs `task` on a thread in the host's network.
  Status Enter(const std::string& host, const std::function<Status()>& task) const;

  // The host's programs that are running, in the order they started.
  std::vector<Process> Processes(const Host& host) const;

  std::string ControllerTarget() const;
  // The same lab, with its standby site in place of the primary.
  Lab Standby() const { return Lab(spec_.SiteOf({.standby = true})); }
  const Spec& spec() const { return spec_; }

 private:
  explicit Lab(Spec spec) : spec_(std::move(spec)) {}

  Status Create();
  Status CreateSite();
  bool IsElsewhere(const Host& host) const { return host.standby != spec_.at_standby; }
  Status CheckShipping() const;
  Status CalibrateTauMin();
  Status Launch(const std::vector<Host>& hosts) const;  // And waits for them.
  Status LaunchPrograms(const Host& host, std::vector<Readiness>& starting) const;
  Status LaunchProgram(const Host& host, const Program& program,
                       std::vector<Readiness>& starting) const;
  StatusOr<std::pair<Host, Program>> FindApp(const std::string& host) const;
  Status AwaitJoined() const;
  Status CheckViewsFormed() const;
  Status AwaitReady(const std::vector<Host>& hosts, std::vector<Readiness> starting = {}) const;
  Status CheckRunning(const std::vector<Host>& hosts) const;
  Status CheckListening(const std::vector<Host>& hosts) const;
  Status CheckFleet(const std::vector<Host>& hosts) const;
  Status CheckForwarding(const std::vector<Host>& hosts) const;
  Status StopDaemon(const Host& host, int signal) const;
  bool IsRunning(const Host& host) const;
  bool CanBeLed() const;
  Status UpdateRoutes(const std::string& without = "") const;

  Spec spec_;
};

// In a lab with offset_clocks, the most that can truly have passed between the first SLB's switch
// and the last one's, by their own accounts.
Nanos TrueGap(const v1::Snapshot& snapshot);

}  // namespace beaver::lab
