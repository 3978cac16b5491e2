// A program that sits idle in epoll_wait, with a save function that behaves as its argument says:
// "crash", "hang", "throw", or a number of bytes to write. With "daemon" it forks once it is
// attached. With "keep TEXT" its state is that text, which it can load, and a map with that key.

#include <sys/epoll.h>
#include <unistd.h>

#include <beaver/beaver.hpp>
#include <csignal>
#include <random>
#include <vector>

namespace {

[[noreturn]] void Idle() {
  const int epoll = epoll_create1(0);
  for (epoll_event event{};;) epoll_wait(epoll, &event, 1, -1);
}

[[noreturn]] void Keep(const std::string& first) {
  std::string text = first;
  const beaver::Recorder recorder(
      "sample", [&](beaver::Writer& out) { out.Write(text); },
      [&](beaver::Reader& in) { text = in.ReadAll(); });
  recorder.OpenMap("texts").Set(first, 1);
  Idle();
}

}  // namespace

int main(int argc, char** argv) {
  if (argc == 3) Keep(argv[2]);
  const std::string mode = argc == 2 ? argv[1] : "0";
  const beaver::Recorder recorder("sample", [&](beaver::Writer& out) {
    if (mode == "crash") raise(SIGKILL);
    while (mode == "hang") pause();
    if (mode == "throw") throw std::runtime_error("out of cheese");
    std::mt19937_64 random(1);  // The same bytes each time, which do not compress.
    std::vector<uint64_t> block(8192);
    for (size_t left = std::stoull(mode), size = 0; left > 0; left -= size) {
      for (uint64_t& word : block) word = random();
      size = std::min(left, block.size() * sizeof block[0]);
      out.Write({reinterpret_cast<const char*>(block.data()), size});
    }
  });
  recorder.OpenCounter("answer").Add(42);
  if (mode == "daemon") {
    while (!recorder.Backend()) usleep(1000);
    if (fork() != 0) _exit(0);
  }
  Idle();
}
