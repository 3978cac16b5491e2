#include "tests/apps/bank_protocol.h"
#include "tests/e2e/background_client.h"
#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/sockets.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

class BankTest : public LabTest {
 protected:
  // Each map, summed over all processes, by key.
  using Books = std::map<std::string, std::map<std::string, int64_t>>;

  static Books AddUp(const v1::Snapshot& snapshot) {
    Books books;
    for (const v1::BackendResult& backend : snapshot.backends()) {
      for (const v1::RecorderResult& recorder : backend.recorders()) {
        for (const auto& entry : recorder.counters().entries()) {
          books[entry.map()][entry.key()] += entry.value();
        }
      }
    }
    return books;
  }

  // Returns the money in flight. Each stream has one transfer at a time, so its counts say which.
  static int64_t Audit(const v1::Snapshot& snapshot) {
    Books books = AddUp(snapshot);
    int64_t unfinished = 0;
    for (const auto& [stream, count] : books["deposited"]) books["withdrawn"][stream];
    for (const auto& [stream, withdrawn] : books["withdrawn"]) {
      const int64_t deposited = books["deposited"][stream];
      EXPECT_THAT(withdrawn - deposited, AnyOf(0, 1)) << "stream " << stream;
      EXPECT_LE(books["confirmed"][stream], deposited) << "stream " << stream;
      if (withdrawn > deposited) unfinished += bank::Amount(withdrawn);
    }
    int64_t in_flight = 0;
    for (const v1::InFlight& route : snapshot.in_flight()) {
      EXPECT_GE(route.amount(), 0) << route.ShortDebugString();
      in_flight += route.amount();
    }
    int64_t balance = 0;
    for (const auto& [account, amount] : books["balance"]) balance += amount;
    EXPECT_EQ(in_flight, unfinished);
    EXPECT_EQ(balance + in_flight, 6 * bank::kOpeningBalance);
    return in_flight;
  }

  void Call(size_t flow, const bank::Request& request) {
    const UniqueFd& socket = flows_[flow % flows_.size()];
    SendText(socket, {reinterpret_cast<const char*>(&request), sizeof request});
    if (ReceiveOnce(socket) != "!") Must(Failure("the bank hung up"));
  }

  std::vector<UniqueFd> flows_;
};

TEST_F(BankTest, TheBooksBalanceInTenThousandSnapshots) {
  StartLab({.app = "none",
            .recorders = "  - {kind: app, name: bank, processes: 2, handler_timeout: 1m}\n"});
  AddService(v1::PROTOCOL_TCP, bank::kPort);
  for (const std::string backend : {"0", "1", "2"}) {
    for (const char* process : {"0", "1"}) {
      Background("backend" + backend, {TestProgram("bank"), backend, process});
    }
  }
  for (const char* host : {"backend0", "backend1", "backend2"}) {
    Await("the banks to listen", [&] {
      return std::ranges::count(MustOn(host, {"ss", "-Hltn", "sport != 7432"}), '\n') == 2;
    });
  }
  AwaitVerdict("accepted");
  DropMarksTo({"backend1", "backend2"});
  for (int i = 0; i < 31; ++i) {
    flows_.push_back(Connected(OpenSocket(lab(), "client", SOCK_STREAM), {Ip(kVip), bank::kPort}));
  }
  BackgroundClient outside([&](int64_t number) {
    Call(3 * number, {bank::Request::kWithdraw, bank::kOutsideStream, number, "client"});
    Call(3 * number + 1, {bank::Request::kDeposit, bank::kOutsideStream, number, "client"});
    Call(3 * number + 2, {bank::Request::kRelay, bank::kRelayStream, number});
  });

  v1::Snapshot last;
  int with_money_in_flight = 0;
  v1::WatchRequest request = WatchRequest(500);
  request.set_in_flight(200);  // Fewer than a program can queue, however slow the machine.
  const v1::WatchSummary summary = WatchAccepted(
      request, 10'000,
      [&](const v1::Snapshot& snapshot) { with_money_in_flight += Audit(snapshot) > 0 ? 1 : 0; });
  EXPECT_THAT(summary.rejected(), testing::Each(testing::Key("window_exceeded")))
      << summary.last_rejection();
  for (int i = 0; i < 200; ++i) {
    Audit(last = AwaitVerdict("accepted"));  // One at a time, and stored.
  }
  outside.Stop();
  EXPECT_GT(with_money_in_flight, 100);
  Books books = AddUp(last);
  EXPECT_EQ(books["deposited"].size(), 14);
  for (const auto& [stream, count] : books["deposited"]) {
    EXPECT_GT(count, 100) << "stream " << stream;
  }
  EXPECT_THAT(Ctl({"show", last.id()}).out,
              testing::ContainsRegex("backend0 +backend1 +- +[0-9]+ +[0-9]+ +[0-9]+"));
  fmt::print("{} issued; money was in flight in {} snapshots\n", summary.issued(),
             with_money_in_flight);
}

}  // namespace
}  // namespace beaver::test
