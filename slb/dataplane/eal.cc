#include "slb/dataplane/eal.h"

#include <fmt/ranges.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_log.h>
#include <spdlog/spdlog.h>
#include <sys/mman.h>

#include <sstream>

#include "common/files.h"

namespace beaver::slb {
namespace {

// The first lines name the cause; later ones are consequences, or the usage text.
std::string Summarize(const std::string& output) {
  constexpr size_t kLinesToKeep = 2;
  std::vector<std::string> kept;
  std::istringstream stream(output);
  bool in_usage = false;
  for (std::string line; std::getline(stream, line);) {
    spdlog::debug("dpdk: {}", line);
    in_usage = in_usage || line.starts_with("Usage:");
    const bool chatter =
        line.empty() || line.starts_with("libbpf: elf:") || line.starts_with("libxdp:");
    if (!chatter && !in_usage && kept.size() < kLinesToKeep) kept.push_back(line);
  }
  return fmt::format("{}", fmt::join(kept, "; "));
}

}  // namespace

DpdkOutput::DpdkOutput()
    : file_(memfd_create("dpdk-output", MFD_CLOEXEC)),
      stdout_(dup(STDOUT_FILENO)),
      stderr_(dup(STDERR_FILENO)) {
  dup2(file_.get(), STDOUT_FILENO);
  dup2(file_.get(), STDERR_FILENO);
}

std::string DpdkOutput::Finish() {
  std::fflush(nullptr);
  dup2(stdout_.get(), STDOUT_FILENO);
  dup2(stderr_.get(), STDERR_FILENO);
  return Summarize(ReadFile(DescriptorPath(file_)).value_or(""));
}

StatusOr<std::unique_ptr<Eal>> Eal::Start(const std::vector<std::string>& arguments) {
  std::vector<std::string> all = {"beaver-slb", "--log-level=*:error"};
  all.insert(all.end(), arguments.begin(), arguments.end());
  std::vector<char*> argv;
  argv.reserve(all.size() + 1);
  for (std::string& argument : all) argv.push_back(argument.data());
  argv.push_back(nullptr);

  DpdkOutput output;
  rte_openlog_stream(stderr);
  const int consumed = rte_eal_init(static_cast<int>(all.size()), argv.data());
  const int error_number = rte_errno;
  std::string complaints = output.Finish();
  if (consumed < 0) {
    if (complaints.find("hugepage") != std::string::npos)
      complaints += " Reserve huge pages, as with \"sysctl vm.nr_hugepages=1024\".";
    return Failure("DPDK did not start{}: {}", geteuid() == 0 ? "" : " (not running as root)",
                   complaints.empty() ? rte_strerror(error_number) : complaints);
  }
  std::unique_ptr<Eal> eal(new Eal());
  eal->account_ = {std::move(all), std::move(complaints)};
  return eal;
}

Eal::~Eal() { rte_eal_cleanup(); }

Status DpdkError(int result, std::string_view what) {
  return Failure("{}: {}", what, rte_strerror(-result));
}

}  // namespace beaver::slb
