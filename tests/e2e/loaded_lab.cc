#include "tests/e2e/loaded_lab.h"

#include "tests/support/packets.h"

namespace beaver::test {
namespace {

std::string WhoAnswers(const UniqueFd& connection) {
  SendText(connection, "GET / HTTP/1.1\r\nHost: lab\r\n\r\n");
  const std::string answer = ReceiveOnce(connection);
  return answer.substr(std::min(answer.rfind("backend"), answer.size()), 8);
}

}  // namespace

void LoadedLabTest::StartLoad() {
  for (const char* header : {"Connection: keep-alive", "Connection: close"}) {
    load_.push_back(Background("client", {"wrk", "-t1", "-c16", "-d300s", "--timeout", "60s", "-H",
                                          header, fmt::format("http://{}/", kVip)}));
  }
  OpenMoreConnections();
}

void LoadedLabTest::OpenMoreConnections(int count) {
  for (int i = 0; i < count; ++i) {
    const Endpoint service{Ip(i % 2 == 0 ? kVip : kVip6), 80};
    UniqueFd connection =
        Connected(OpenSocket(lab(), "client", SOCK_STREAM, service.address.family()), service);
    std::string backend = WhoAnswers(connection);
    connections_.emplace_back(std::move(connection), std::move(backend));
  }
}

void LoadedLabTest::ExpectConnectionsAlive() {
  for (const auto& [connection, backend] : connections_) EXPECT_EQ(WhoAnswers(connection), backend);
}

void LoadedLabTest::ExpectNoRequestFailed() {
  ExpectConnectionsAlive();
  for (const lab::Process& process : load_) Must(lab::EndProcesses({process}, SIGINT));
  EXPECT_THAT(Must(ReadFile(FolderOf("client") / "wrk.log")),
              AllOf(testing::ContainsRegex("requests in.*requests in"), Not(HasSubstr("errors")),
                    Not(HasSubstr("Non-2xx"))));
}

}  // namespace beaver::test
