// A key-value store that keeps a log through libbeaver. It speaks enough of Redis's protocol for
// redis-cli and redis-benchmark: GET, SET, INCR, DBSIZE and PING.
//
//   logged-store PORT [plain | recovered] [SPOOL_BYTES]
//
// With "plain" it keeps no log, as a baseline.
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <strings.h>
#include <sys/epoll.h>
#include <unistd.h>

#include <array>
#include <beaver/beaver.hpp>
#include <csignal>
#include <map>
#include <unordered_map>
#include <vector>

namespace {

using Command = std::vector<std::string_view>;

std::string Bulk(std::string_view text) {
  return "$" + std::to_string(text.size()) + "\r\n" + std::string(text) + "\r\n";
}

// False if `rest` does not start with a whole command.
bool TakeCommand(std::string_view& rest, Command& command) {
  std::string_view unread = rest;
  const auto take_count = [&](size_t& count) {
    const size_t end = unread.find("\r\n");
    if (end == std::string_view::npos) return false;
    count = std::strtoul(unread.data() + 1, nullptr, 10);
    unread.remove_prefix(end + 2);
    return true;
  };
  size_t words = 0;
  if (!take_count(words)) return false;
  command.clear();
  for (size_t size = 0; command.size() < words; unread.remove_prefix(size + 2)) {
    if (!take_count(size) || unread.size() < size + 2) return false;
    command.push_back(unread.substr(0, size));
  }
  rest = unread;
  return true;
}

bool Is(const Command& command, const char* name, size_t words) {
  return command.size() == words && command[0].size() == std::string_view(name).size() &&
         strncasecmp(command[0].data(), name, command[0].size()) == 0;
}

// A record is a command as it came, and the saved state a series of them.
class Store {
 public:
  // Returns the answer, and says whether the command has changed anything.
  std::string Run(const Command& command, bool& changed) {
    changed = Is(command, "SET", 3) || Is(command, "INCR", 2);
    if (Is(command, "SET", 3)) {
      values_[std::string(command[1])] = command[2];
      return "+OK\r\n";
    }
    if (Is(command, "INCR", 2)) {
      std::string& value = values_[std::string(command[1])];
      value = std::to_string(std::strtoll(value.c_str(), nullptr, 10) + 1);
      return ":" + value + "\r\n";
    }
    if (Is(command, "GET", 2)) {
      const auto found = values_.find(std::string(command[1]));
      return found == values_.end() ? "$-1\r\n" : Bulk(found->second);
    }
    if (Is(command, "DBSIZE", 1)) return ":" + std::to_string(values_.size()) + "\r\n";
    return Is(command, "PING", 1) ? "+PONG\r\n" : "-ERR unknown command\r\n";
  }

  void Apply(std::string_view commands) {
    bool changed = false;
    for (Command command; TakeCommand(commands, command);) Run(command, changed);
  }

  void Save(beaver::Writer& out) const {
    for (const auto& [key, value] : values_)
      out.Write("*3\r\n" + Bulk("SET") + Bulk(key) + Bulk(value));
  }

  void Load(beaver::Reader& in) {
    values_.clear();
    Apply(in.ReadAll());
  }

 private:
  std::unordered_map<std::string, std::string> values_;
};

int Listen(uint16_t port) {
  const int listener = socket(AF_INET6, SOCK_STREAM, 0);
  const int on = 1;
  setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  const sockaddr_in6 address{.sin6_family = AF_INET6, .sin6_port = htons(port)};
  if (bind(listener, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      listen(listener, SOMAXCONN) != 0)
    throw std::system_error(errno, std::generic_category(), "cannot listen");
  return listener;
}

std::string Answer(Store& store, const beaver::Recorder& recorder, std::string& received) {
  const beaver::Guard guard(recorder);
  std::string answers;
  std::string_view rest = received;
  Command command;
  for (const char* start = rest.data(); TakeCommand(rest, command); start = rest.data()) {
    bool changed = false;
    answers += store.Run(command, changed);
    if (changed) recorder.Append({start, rest.data()});
  }
  received.erase(0, received.size() - rest.size());
  return answers;
}

[[noreturn]] void Serve(int listener, Store& store, const beaver::Recorder& recorder) {
  const int events = epoll_create1(0);
  const auto watch = [&](int fd) {
    epoll_event event{.events = EPOLLIN, .data = {.fd = fd}};
    epoll_ctl(events, EPOLL_CTL_ADD, fd, &event);
  };
  watch(listener);
  std::map<int, std::string> received;
  std::array<epoll_event, 64> ready;
  std::array<char, 65536> buffer;
  while (true) {
    const int count = epoll_wait(events, ready.data(), ready.size(), -1);
    for (int i = 0; i < count; ++i) {
      const int fd = ready[i].data.fd;
      if (fd == listener) {
        watch(accept(listener, nullptr, nullptr));
        continue;
      }
      const ssize_t size = read(fd, buffer.data(), buffer.size());
      const std::string answers =
          size > 0 ? Answer(store, recorder, received[fd].append(buffer.data(), size)) : "";
      if (size > 0 && write(fd, answers.data(), answers.size()) >= 0) continue;
      received.erase(fd);
      close(fd);
    }
  }
}

}  // namespace

int main(int argc, char** argv) try {
  const std::vector<std::string> words(argv + 1, argv + argc);
  const std::string mode = words.size() > 1 ? words[1] : "";
  std::signal(SIGPIPE, SIG_IGN);
  Store store;
  const auto save = [&](beaver::Writer& out) { store.Save(out); };
  const auto load = [&](beaver::Reader& in) { store.Load(in); };
  const int listener = Listen(std::stoi(words.at(0)));
  if (mode == "plain") Serve(listener, store, beaver::Recorder("store", save, load));
  const beaver::Recorder::Log log{[&](std::string_view record) { store.Apply(record); },
                                  words.size() > 2 ? std::stoul(words[2]) : 0, mode == "recovered"};
  Serve(listener, store, beaver::Recorder("store", save, load, log));
} catch (const std::exception& error) {
  std::fprintf(stderr, "logged-store: %s\n", error.what());
  return 1;
}
