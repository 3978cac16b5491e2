#pragma once

#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/sockets.h"

namespace beaver::test {

// A lab with nginx under load: wrk on connections that last, wrk on new ones, and some of the
// test's own, over both families.
class LoadedLabTest : public LabTest {
 protected:
  void StartLoad();
  void OpenMoreConnections(int count = 30);

  // Each of the test's connections must still reach the backend that it began with.
  void ExpectConnectionsAlive();

  // Stops wrk, which must have seen no error.
  void ExpectNoRequestFailed();

  std::vector<std::pair<UniqueFd, std::string>> connections_;

 private:
  std::vector<lab::Process> load_;
};

}  // namespace beaver::test
