#pragma once

#include <string>
#include <vector>

#include "tools/lab/lab.h"

namespace beaver::test {

// One connection from a lab's host to a server that speaks Redis's protocol. An error is thrown.
class RedisClient {
 public:
  RedisClient(const lab::Lab& lab, const std::string& host, const std::string& address, int port);

  // The text of a simple answer; empty for nil.
  std::string Call(const std::vector<std::string>& command);
  int fd() const { return socket_.get(); }

 private:
  std::string TakeLine();

  UniqueFd socket_;
  std::string received_;
};

}  // namespace beaver::test
