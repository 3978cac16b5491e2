#pragma once

#include <memory>
#include <string>
#include <vector>

#include "common/status.h"
#include "common/unique_fd.h"
#include "slb/dataplane/pci_advice.h"

namespace beaver::slb {

// DPDK and its drivers print straight to the standard streams. This diverts both until Finish,
// which puts it all in the debug log and returns the lines most likely to explain a failure.
class DpdkOutput {
 public:
  DpdkOutput();
  std::string Finish();

 private:
  UniqueFd file_;
  UniqueFd stdout_;
  UniqueFd stderr_;
};

// DPDK's environment. A process can start it once.
class Eal {
 public:
  static StatusOr<std::unique_ptr<Eal>> Start(const std::vector<std::string>& arguments);
  Eal(const Eal&) = delete;
  Eal& operator=(const Eal&) = delete;
  ~Eal();

  // With the errors that DPDK printed while starting, such as for a device that it could not open.
  const EalAccount& account() const { return account_; }

 private:
  Eal() = default;

  EalAccount account_;  // DPDK keeps pointers into the arguments.
};

// "what: cause", from a DPDK function's negative result.
Status DpdkError(int result, std::string_view what);

}  // namespace beaver::slb
