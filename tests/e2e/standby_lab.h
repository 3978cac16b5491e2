#pragma once

#include "tests/e2e/background_client.h"
#include "tests/e2e/lab_fixture.h"

namespace beaver::test {

// A lab with a standby site, and a client whose writes form one causal chain across the shards.
class StandbyLabTest : public LabTest {
 protected:
  // With the app "shards", each backend runs logged-store.
  void StartSites(const std::string& app = "redis-shards", int backends = 2);
  lab::Process StartStore(const std::string& host, Command options = {});
  void TearDown() override;

  Output StandbyCtl(Command arguments) const;
  v1::SiteStatus Site(bool standby = true) const;
  // Until the standby has applied all that the primary had done by now.
  void AwaitCaughtUp(bool at_standby = true) const;
  void AwaitShardProblem(const std::string& text, bool standby = true) const;
  void Promote(Command options = {}) const;
  // Replaces text in the running configuration of one site.
  void EditSite(bool standby, const std::string& old_text, const std::string& new_text) const;
  int FullCopiesTo(const std::string& host) const;

  // What redis-cli prints for the shard on that host, without the last newline.
  std::string Redis(const std::string& host, Command arguments) const;

  // Step n adds one to the counter of shard n % 2. It ends at its first error.
  void StartChain(const char* vip = kVip);
  void AwaitSteps(int64_t more = 20) const;
  int64_t StopChain();  // Returns the steps that were confirmed.
  // The length of the prefix that the site holds. The test fails if it is none.
  int64_t Prefix(const char* vip = lab::kStandbyVip) const;

  std::map<std::string, lab::Process> stores_;

 private:
  std::optional<BackgroundClient> chain_;
  int64_t steps_ = 0;
  std::vector<UniqueFd> chain_sockets_;
};

}  // namespace beaver::test
