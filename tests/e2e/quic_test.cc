#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/quic_end.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

class QuicTest : public LabTest {
 protected:
  void SetUp() override {
    StartLab(Roomy({.app = "none"}));
    for (uint8_t i = 0; i < 3; ++i) {
      const std::string host = fmt::format("backend{}", i);
      EditConfig("weight: 1}", fmt::format("weight: 1, quic_id: 0{}}}", i));
      servers_.emplace_back(Bound(OpenSocket(lab(), host, SOCK_DGRAM), service_), i,
                            FolderOf(host) / "tls.pem");
    }
    AddServices({"vip: 203.0.113.10, protocol: udp, port: 443, quic: true"});
    client_.emplace(NextSocket());
  }

  // Each has a new address.
  UniqueFd NextSocket() {
    const std::string address = fmt::format("198.19.0.{}", ++last_address_);
    MustOn("client", {"ip", "address", "add", address + "/24", "dev", "eth0"});
    return Connected(Bound(OpenSocket(lab(), "client", SOCK_DGRAM), {Ip(address)}), service_);
  }

  void StepAll() {
    client_->Step();
    for (size_t i = 0; i < servers_.size(); ++i) {
      const size_t before = servers_[i].received().size();
      servers_[i].Step();
      if (servers_[i].received().size() != before) servers_[i].Send(static_cast<char>('0' + i));
    }
  }

  int Strays() const { return servers_[0].strays() + servers_[1].strays() + servers_[2].strays(); }

  void Exchange() {
    const size_t before = client_->received().size();
    client_->Send('?');
    Await("an answer",
          [&] { return StepAll(), client_->received().size() > before || Strays() != 0; });
  }

  void Move() {
    UniqueFd& socket = left_.emplace_back(NextSocket());
    Await("a spare connection id", [&] { return StepAll(), client_->Migrate(socket); });
    Exchange();
  }

  const Endpoint service_{Ip(kVip), 443};
  int last_address_ = 100;
  std::deque<QuicEnd> servers_;
  std::optional<QuicEnd> client_;
  std::deque<UniqueFd> left_;
};

TEST_F(QuicTest, AClientSurvivesChangesOfAddressOnlyWithTheOption) {
  Exchange();
  const char owner = client_->received().at(0);
  for (int i = 0; i < 6; ++i) Move();
  Must(admin().SetDrained(std::string("backend") + owner, true));
  Must(lab().Stop("slb0"));
  AwaitReady();
  for (int i = 0; i < 3; ++i) Move();
  EXPECT_EQ(client_->received(), std::string(10, owner));
  EXPECT_EQ(Strays(), 0);

  EditConfig(", quic: true", "");
  Move();
  EXPECT_GT(Strays(), 0);
}

}  // namespace
}  // namespace beaver::test
