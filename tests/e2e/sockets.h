// Blocking sockets on a lab's hosts. Any error, or a minute of silence, ends the test.
#pragma once

#include <deque>
#include <functional>
#include <thread>

#include "common/address.h"
#include "tools/lab/lab.h"

namespace beaver::test {

UniqueFd OpenSocket(const lab::Lab& lab, const std::string& host, int type, int family = AF_INET);
UniqueFd Bound(UniqueFd socket, const Endpoint& local);
UniqueFd Connected(UniqueFd socket, const Endpoint& remote);

void SendText(const UniqueFd& socket, std::string_view text);
std::string ReceiveOnce(const UniqueFd& socket);
std::string ReceiveToEnd(const UniqueFd& socket);

// Answers each datagram, or each connection once its peer has finished sending, until destroyed.
class TestServer {
 public:
  using Handler = std::function<std::string(const std::string& request)>;

  TestServer(const lab::Lab& lab, const std::string& host, int type, const Endpoint& local,
             Handler handler);
  ~TestServer();

 private:
  void ServeDatagrams();
  void ServeConnections();

  UniqueFd socket_;
  Handler handler_;
  std::jthread thread_;
};

// The same for the same size.
std::string RandomText(size_t size);

Endpoint LocalEnd(const UniqueFd& socket);
Endpoint RemoteEnd(const UniqueFd& socket);

// One exchange with a TestServer.
std::string Ask(const lab::Lab& lab, const std::string& host, int type, const Endpoint& server,
                std::string_view request);

}  // namespace beaver::test
