// libFuzzer's entry points. tools/fuzz sets BEAVER_FUZZ_TARGET, and BEAVER_FUZZ_CORPUS to a folder
// for the seeds.

#include <map>

#include "common/files.h"
#include "tests/fuzz/targets.h"

namespace {

const beaver::fuzz::Target* chosen_target = nullptr;

}  // namespace

extern "C" int LLVMFuzzerInitialize(int* /*argc*/, char*** /*argv*/) {
  namespace fuzz = beaver::fuzz;
  const std::map<std::string_view, const fuzz::Target*> targets = {
      {"packet", &fuzz::kPacket}, {"datagram", &fuzz::kDatagram}, {"config", &fuzz::kConfig},
      {"backup", &fuzz::kBackup}, {"gossip", &fuzz::kGossip},     {"shipping", &fuzz::kShipping}};
  const char* name = std::getenv("BEAVER_FUZZ_TARGET");
  const char* corpus = std::getenv("BEAVER_FUZZ_CORPUS");
  if (name == nullptr || corpus == nullptr || !targets.contains(name)) {
    fmt::print(stderr, "run this through tools/fuzz\n");
    std::exit(2);
  }
  chosen_target = targets.at(name);
  int number = 0;
  for (const std::string& seed : chosen_target->seeds()) {
    fuzz::Require(beaver::WriteFile(fmt::format("{}/seed-{}", corpus, ++number), seed).ok());
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  chosen_target->run({data, size});
  return 0;
}
