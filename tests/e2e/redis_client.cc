#include "tests/e2e/redis_client.h"

#include "backend-xdp/recipes/redis/client.h"
#include "tests/e2e/sockets.h"

namespace beaver::test {

RedisClient::RedisClient(const lab::Lab& lab, const std::string& host, const std::string& address,
                         int port)
    : socket_(Connected(OpenSocket(lab, host, SOCK_STREAM),
                        {*IpAddress::Parse(address), static_cast<uint16_t>(port)})) {}

std::string RedisClient::TakeLine() {
  while (received_.find("\r\n") == std::string::npos) {
    const std::string more = ReceiveOnce(socket_);
    if (more.empty()) throw std::runtime_error("the server has closed the connection");
    received_ += more;
  }
  std::string line = received_.substr(0, received_.find("\r\n"));
  received_.erase(0, line.size() + 2);
  return line;
}

std::string RedisClient::Call(const std::vector<std::string>& command) {
  SendText(socket_, recipes::EncodeCommand(command));
  const std::string line = TakeLine();
  if (line.starts_with('-')) throw std::runtime_error(line);
  if (line == "$-1") return "";
  return line.starts_with('$') ? TakeLine() : line.substr(1);
}

}  // namespace beaver::test
