#pragma once

#include <nlohmann/json_fwd.hpp>
#include <set>

#include "tests/support/matchers.h"
#include "tests/support/temp_folder.h"
#include "tools/client/admin_client.h"
#include "tools/lab/lab.h"

namespace beaver::test {

using lab::kVip;
using lab::kVip6;
using lab::Output;

inline constexpr const char* kPeriodicSnapshot =
    BEAVER_SOURCE "/deploy/systemd/beaver-periodic-snapshot";

Path Program(const std::string& name);
Path TestProgram(const std::string& name);

// Waits for a condition. If it never comes true, the test ends with `what`.
void Await(const std::string& what, const std::function<bool()>& condition);

// "accepted", or the reason and the host, as in "bypass backend0".
std::string VerdictOf(const v1::Snapshot& snapshot);

// The packets that each backend had recorded for a port.
std::vector<uint64_t> RecordedPackets(const v1::Snapshot& snapshot, uint16_t port);

const v1::RecorderResult& RecorderOf(const v1::BackendResult& backend, const std::string& name);

// A test with a lab of its own. A failed test prints the lab's logs.
class LabTest : public testing::Test {
 protected:
  void TearDown() override;

  // The default delay here gives a tau_min of 10 ms, which a busy machine can still meet.
  static lab::Spec Roomy(lab::Spec spec = {});
  void StartLab(lab::Spec spec = Roomy());
  const lab::Lab& lab() const { return lab_.value(); }
  const AdminClient& admin() const { return admin_.value(); }
  // gRPC would wait before it tried a restarted controller again.
  void Reconnect() { admin_.emplace(lab().ControllerTarget()); }

  Output On(const std::string& host, const Command& command, std::string_view input = "") const;
  std::string MustOn(const std::string& host, const Command& command) const;  // Its output.
  lab::Process Background(const std::string& host, const Command& command);
  lab::Process DaemonOf(const std::string& host) const;
  void Freeze(const lab::Process& process) const;  // With SIGSTOP.
  Path FolderOf(const std::string& host) const;

  Output Ctl(Command arguments) const;
  nlohmann::json CtlJson(Command arguments) const;

  // Changes the running configuration, and waits until every member has it.
  void Reconfigure(const std::function<void(v1::Services&)>& change) const;
  void AddService(v1::Protocol protocol, uint16_t port) const;
  // The same, by replacing text in what "beaverctl config" prints.
  void EditConfig(const std::string& old_text, const std::string& new_text) const;
  void AddServices(const std::vector<std::string>& entries) const;  // Each without its braces.
  void AwaitReady() const;
  void AwaitPool(const std::string& backend, v1::PoolState state) const;  // On every SLB.

  // Changes text in a daemon's own file, and restarts it.
  void EditSettings(const std::string& host, const std::string& old_text,
                    const std::string& new_text) const;

  static v1::TakeSnapshotRequest Request(bool allow_partial = false);
  v1::Snapshot OneRound(const v1::TakeSnapshotRequest& request = Request()) const;
  // Repeats while the window is all that is wrong, since the machine's load decides that.
  v1::Snapshot Decided(const v1::TakeSnapshotRequest& request = Request()) const;
  // Repeats until the verdict is as `expected` starts. The test ends if it never is.
  v1::Snapshot AwaitVerdict(const std::string& expected,
                            const v1::TakeSnapshotRequest& request = Request()) const;

  static v1::WatchRequest WatchRequest(double rate);  // With state.
  // Watches until `examine` has seen that many accepted snapshots. Returns the totals by then.
  v1::WatchSummary WatchAccepted(const v1::WatchRequest& request, uint64_t count,
                                 const std::function<void(const v1::Snapshot&)>& examine) const;

  // Fetches pages through the VIP, each on a new connection. Returns the backends that answered;
  // a failed request ends the test.
  std::set<std::string> Fetch(int count = 60, const std::string& from = "client") const;

  // Through beaverctl, into a new folder.
  Path Export(const std::string& id);
  // MARKs come so close together that they would hide a fault in the stamps. Without them, these
  // backends cut only when a stamp reaches them.
  void DropMarksTo(const std::vector<std::string>& backends) const;

  std::string Leader() const;
  Command Via(const std::string& controller, Command arguments) const;  // For Ctl.

  v1::MemberStatus Member(const std::string& name) const;
  // One series of a daemon's metrics, named without "beaver_".
  std::optional<double> Metric(const std::string& host, const std::string& series) const;
  void AwaitFinding(const std::string& text) const;  // In what "beaverctl doctor" prints.
  std::string LogOf(const std::string& host) const;
  uint64_t Counter(const std::string& host, const std::string& name) const;

  TempFolder scratch_;

 private:
  std::optional<lab::Lab> lab_;
  std::optional<AdminClient> admin_;
};

}  // namespace beaver::test
