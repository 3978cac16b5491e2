#include "backend-xdp/health/health_checker.h"
#include "common/clock.h"
#include "common/unique_fd.h"
#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

// One letter for the verdict after each result: '.', '+' or '-'.
std::string VerdictsAfter(std::string_view results) {
  backend::RiseFall counter(2, 3);
  std::string verdicts;
  for (const char result : results) {
    counter.Add(result == '+' ? OkStatus() : Failure("no"));
    verdicts += !counter.verdict() ? '.' : "-+"[counter.verdict()->ok() ? 1 : 0];
  }
  return verdicts;
}

TEST(RiseFall, CountsResultsInARow) {
  EXPECT_EQ(VerdictsAfter("-+--+---+-++"), ".++++++----+");
  EXPECT_EQ(VerdictsAfter("---++"), "..--+");
}

// Probes a server on loopback that gives this answer, or none.
std::string ProbeResult(v1::CheckKind kind, const std::optional<std::string>& answer,
                        uint32_t status = 0) {
  const UniqueFd listener(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  sockaddr_storage address = Endpoint{IpAddress::FromV4(0x7f000001)}.ToSockaddr();
  socklen_t size = sizeof address;
  EXPECT_EQ(bind(listener.get(), reinterpret_cast<sockaddr*>(&address), size), 0);
  getsockname(listener.get(), reinterpret_cast<sockaddr*>(&address), &size);
  if (kind == v1::CHECK_KIND_HTTP || answer) listen(listener.get(), 1);
  const std::jthread server([&] {
    if (!answer || kind != v1::CHECK_KIND_HTTP) return;
    const UniqueFd connection(accept(listener.get(), nullptr, nullptr));
    std::array<char, 512> request{};
    recv(connection.get(), request.data(), request.size() - 1, 0);
    EXPECT_THAT(request.data(), AllOf(testing::StartsWith("GET /up HTTP/1.1\r\n"),
                                      HasSubstr("\r\nHost: example.org\r\n")));
    send(connection.get(), answer->data(), answer->size(), MSG_NOSIGNAL);
  });
  backend::HealthProbe probe{.to = Endpoint::FromSockaddr(address)};
  probe.check.set_kind(kind);
  probe.check.set_timeout_ns(Nanos(kind == v1::CHECK_KIND_HTTP && !answer ? 20ms : 1min).count());
  probe.check.set_path("/up");
  probe.check.set_host("example.org");
  probe.check.set_status(status);
  return ErrorOf(probe.Run({}));
}

TEST(HealthProbe, JudgesTheAnswer) {
  EXPECT_EQ(ProbeResult(v1::CHECK_KIND_TCP, ""), "(no error)");
  EXPECT_EQ(ProbeResult(v1::CHECK_KIND_TCP, std::nullopt), "cannot connect: Connection refused");
  EXPECT_EQ(ProbeResult(v1::CHECK_KIND_HTTP, "HTTP/1.0 302 Found\r\n\r\n"), "(no error)");
  EXPECT_EQ(ProbeResult(v1::CHECK_KIND_HTTP, "HTTP/1.1 503 Busy\r\n\r\n"), "status 503");
  EXPECT_EQ(ProbeResult(v1::CHECK_KIND_HTTP, "HTTP/1.1 401 No\r\n\r\n", 401), "(no error)");
  EXPECT_EQ(ProbeResult(v1::CHECK_KIND_HTTP, "HTTP/1.1 200 OK\r\n\r\n", 204), "status 200");
  for (const char* sloppy :
       {"HTTP/1.1 200 OK\n\nup\n", "HTTP/1.1 200 OK", "HTTP/2 200\r\r\n", "HTTP/1.1 200OK\r",
        "HTTP/1.0 200\r\n", "HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nshort"}) {
    EXPECT_EQ(ProbeResult(v1::CHECK_KIND_HTTP, sloppy), "(no error)") << sloppy;
  }
  EXPECT_EQ(ProbeResult(v1::CHECK_KIND_HTTP, "-ERR 200\r\n"), "the answer is not HTTP");
  EXPECT_EQ(ProbeResult(v1::CHECK_KIND_HTTP, ""), "the answer is not HTTP");
  EXPECT_EQ(ProbeResult(v1::CHECK_KIND_HTTP, std::nullopt), "no answer in 20 ms");
}

}  // namespace
}  // namespace beaver::test
