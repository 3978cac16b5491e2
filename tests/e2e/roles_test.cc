// What each certificate lets its holder do, against a controller on loopback.

#include <grpcpp/server_builder.h>
#include <sys/stat.h>

#include "beaver/v1/membership.grpc.pb.h"
#include "common/rpc/datagram_keys.h"
#include "common/rpc/rpc.h"
#include "controller/api/authorization.h"
#include "tests/e2e/lab_fixture.h"
#include "tools/client/pki.h"

namespace beaver::test {
namespace {

constexpr const char* kLoopbackController = "127.0.0.1:7420";

// A member's stream, for as long as this lasts.
struct RawMember {
  RawMember(const Path& file, v1::Role role, const std::string& name, uint64_t incarnation,
            bool with_key = true)
      : credentials(Must(Credentials::Read(file))),
        stub(DialController(kLoopbackController, &credentials)),
        stream(stub.Join(&context)) {
    v1::MemberUpdate update;
    v1::Hello& hello = *update.mutable_hello();
    hello.set_role(role);
    hello.set_name(name);
    hello.set_incarnation(incarnation);
    hello.set_control_endpoint("127.0.0.1:9");
    hello.set_data_address("198.18.0.10");
    if (with_key) hello.set_datagram_key(DatagramKeys::NewKey());
    stream->Write(update);
  }
  ~RawMember() { context.TryCancel(); }

  std::string Answer() const {
    v1::Instruction instruction;
    return stream->Read(&instruction) ? "joined" : stream->Finish().error_message();
  }

  // Reports until the controller ends the stream, and returns why.
  std::string ReportUntilEnded() {
    v1::MemberUpdate update;
    update.mutable_report();
    std::jthread reader([&](const std::stop_token& stop) {
      const std::stop_callback give_up(stop, [&] { context.TryCancel(); });
      for (v1::Instruction unread; stream->Read(&unread);) {
      }
    });
    Await("the stream to end", [&] { return !stream->Write(update); });
    reader.join();
    return stream->Finish().error_message();
  }

  std::string UploadAs(uint64_t incarnation) {
    grpc::ClientContext call;
    v1::UploadReply reply;
    const auto writer = stub.Upload(&call, &reply);
    v1::UploadPart part;
    part.set_incarnation(incarnation);
    writer->WriteLast(part, {});
    return ErrorOf(FromGrpc(writer->Finish()));
  }

  Credentials credentials;
  v1::Membership::Stub stub;
  grpc::ClientContext context;
  std::unique_ptr<grpc::ClientReaderWriter<v1::MemberUpdate, v1::Instruction>> stream;
};

class RolesTest : public testing::Test {
 protected:
  void SetUp() override {
    Must(authority_.Create());
    Issue(Role::kController, "c");
    folder_.Write("services.yaml",
                  "groups:\n- name: web\n  services: [{vip: 203.0.113.10, protocol: tcp, port: "
                  "80}]\n  backends: [{name: a, address: 198.18.1.10}]\n");
    const Path file = folder_.Write(
        "c.yaml", fmt::format("{{name: c, listen: \"{}\", socket: s, store: store, tls: c.pem}}",
                              kLoopbackController));
    Must(lab::Process::Start({Program("beaver-controller"), "--config", file},
                             folder_.path() / "log"));
    Await("the controller",
          [&] { return AdminClient("unix:" + (folder_.path() / "s").native()).GetStatus().ok(); });
  }

  Path Issue(Role role, const std::string& name, Nanos lifetime = 1h) const {
    const Path file = folder_.path() / (name + ".pem");
    Must(authority_.Issue({{role, name}, {}, lifetime}, file));
    return file;
  }

  static AdminClient As(const Path& file, const char* target = kLoopbackController) {
    return AdminClient(target, Must(CredentialsFile::Open(file)));
  }

  TempFolder folder_;
  const Authority authority_{folder_.path() / "pki"};
};

// A letter for each call that gets past the gate, in the order of the service's methods.
std::string AllowedCalls(const AdminClient& client) {
  v1::WatchRequest follow;
  follow.set_follow(true);
  v1::RestoreRequest restore;
  restore.set_id("web/1");
  const auto ignore = [](const auto&) {};
  const std::vector<std::pair<char, Status>> calls = {
      {'s', client.GetStatus().status()},
      {'c', client.GetConfig().status()},
      {'A', client.ApplyConfig({}).status()},
      {'D', client.SetDrained("nobody", true).status()},
      {'t', client.TraceFlow({}).status()},
      {'S', client.TakeSnapshot({}).status()},
      {'W', client.Watch({}, ignore)},
      {'E', client.WithEcho("", ignore)},
      {'l', client.ListSnapshots({}).status()},
      {'g', client.GetSnapshot("web/1").status()},
      {'r', client.ReadState({}, [](std::string_view) { return OkStatus(); })},
      {'X', client.DeleteSnapshot("web/1").status()},
      {'I', client.ImportSnapshot([](const auto&) { return OkStatus(); }).status()},
      {'R', client.Restore(restore, ignore)},
      {'U', client.Unfence({}).status()},
      {'m', client.GetLimits().status()},
      {'F', client.ForgetLimiter({}).status()},
      {'b', client.GetStandby().status()},
      {'P', client.Promote({}).status()},
      {'O', client.FollowPrimary({}).status()},
      {'f', client.Watch(follow, ignore)}};
  EXPECT_EQ(calls.size(), 1 + v1::FleetStatus::descriptor()->file()->service(0)->method_count());
  std::string allowed;
  for (const auto& [letter, status] : calls) {
    if (!absl::IsPermissionDenied(status) && !absl::IsUnavailable(status)) allowed += letter;
  }
  return allowed;
}

TEST_F(RolesTest, OnlyAdminsChangeAndMembersReadNothing) {
  EXPECT_EQ(AllowedCalls(As(Issue(Role::kAdmin, "x"))), "scADtSWElgrXIRUmFbPOf");
  EXPECT_EQ(AllowedCalls(As(Issue(Role::kReader, "x"))), "sctlgrmbf");
  EXPECT_EQ(AllowedCalls(As(Issue(Role::kBackend, "x"))), "");
  EXPECT_EQ(AllowedCalls(As(Issue(Role::kSlb, "x"))), "");
  EXPECT_EQ(AllowedCalls(As(Issue(Role::kSite, "x"))), "");
  EXPECT_EQ(AllowedCalls(AdminClient(kLoopbackController)), "");
  EXPECT_EQ(ErrorOf(As(Issue(Role::kReader, "x")).SetDrained("a", true)),
            "reader \"x\" may not do this; that needs the role admin");
}

TEST_F(RolesTest, AMemberSpeaksOnlyForItself) {
  const Path a = Issue(Role::kBackend, "a");
  EXPECT_EQ(RawMember(a, v1::ROLE_BACKEND, "b", 1).Answer(),
            "backend \"a\" may not speak for backend \"b\"");
  EXPECT_EQ(RawMember(a, v1::ROLE_SLB, "a", 1).Answer(),
            "backend \"a\" may not speak for slb \"a\"");
  EXPECT_THAT(RawMember(Issue(Role::kAdmin, "x"), v1::ROLE_BACKEND, "x", 1).Answer(),
              HasSubstr("may not speak"));
  EXPECT_THAT(RawMember(a, v1::ROLE_BACKEND, "a", 1, false).Answer(), HasSubstr("no key"));

  RawMember own(a, v1::ROLE_BACKEND, "a", 1);
  const RawMember other(Issue(Role::kBackend, "b"), v1::ROLE_BACKEND, "b", 2);
  ASSERT_EQ(own.Answer() + other.Answer(), "joinedjoined");
  EXPECT_EQ(own.UploadAs(1), "(no error)");
  EXPECT_THAT(own.UploadAs(2), HasSubstr("may not send that backend's state"));
}

TEST_F(RolesTest, ABackendCannotMoveTheIdsOfAnotherGroup) {
  const RawMember stranger(Issue(Role::kBackend, "b"), v1::ROLE_BACKEND, "b", 2);
  ASSERT_EQ(stranger.Answer(), "joined");
  v1::MemberUpdate update;
  v1::Confirmation::Group& group = *update.mutable_confirmation()->add_groups();
  group.set_id(1);
  group.set_sid(uint64_t{1} << 50);
  stranger.stream->WriteLast(update, {});
  EXPECT_EQ(stranger.Answer(), "the stream closed");
  EXPECT_LT(Must(As(Issue(Role::kReader, "x")).GetStatus()).groups(0).sid(), 1000);
}

TEST_F(RolesTest, EachEndRefusesAStranger) {
  const Authority other(folder_.path() / "other");
  Must(other.Create());
  const Path forged = folder_.path() / "forged.pem";
  Must(other.Issue({{Role::kAdmin, "x"}}, forged));
  EXPECT_THAT(ErrorOf(As(forged).GetStatus()), HasSubstr("TLS handshake failed"));
  Must(WriteFile(forged, Must(ReadFile(forged)) + Must(ReadFile(folder_.path() / "pki/ca.crt"))));
  EXPECT_EQ(AllowedCalls(As(forged)), "");
  EXPECT_THAT(ErrorOf(AdminClient(kLoopbackController).GetStatus()), HasSubstr("it may want TLS"));

  // A server from the right authority, which is no controller.
  Must(authority_.Issue({{Role::kEtcd, "e"}, {"127.0.0.1"}}, folder_.path() / "e.pem"));
  v1::Admin::Service service;
  const auto tls = controller::ServeTls(Must(CredentialsFile::Open(folder_.path() / "e.pem")));
  const auto server = grpc::ServerBuilder()
                          .AddListeningPort("127.0.0.1:7000", tls)
                          .RegisterService(&service)
                          .BuildAndStart();
  EXPECT_THAT(ErrorOf(As(Issue(Role::kAdmin, "x"), "127.0.0.1:7000").GetStatus()),
              HasSubstr("TLS handshake failed"));
}

TEST_F(RolesTest, AStreamEndsWithItsCertificate) {
  RawMember member(Issue(Role::kBackend, "a", 4s), v1::ROLE_BACKEND, "a", 1);
  ASSERT_EQ(member.Answer(), "joined");
  EXPECT_THAT(member.ReportUntilEnded(), HasSubstr("the certificate expired at"));
}

TEST_F(RolesTest, ADamagedReplacementIsReportedAndIgnored) {
  const Path admin = Issue(Role::kAdmin, "x");
  const Path own = folder_.path() / "c.pem";
  const auto await_finding = [&](const std::string& text) {
    Await(text, [&] {
      return Must(As(admin).GetStatus()).DebugString().find(text) != std::string::npos;
    });
  };
  await_finding("lasts only until");
  Issue(Role::kController, "c", 24h * 30);
  await_finding("timestamps");
  Await("the renewal", [&] { return Must(As(admin).GetStatus()).findings_size() == 1; });
  Must(WriteFile(own, Must(ReadFile(own)).substr(0, 400)));
  await_finding("must hold a key");
  Must(WriteFile(own, Must(ReadFile(admin))));
  await_finding("now names another owner");
}

TEST_F(RolesTest, PkiRefusesBadInputAndLosesNothing) {
  const Path precious = folder_.Write("notes.txt", "precious");
  const auto pki = [&](Command words) {
    words.insert(words.begin(), {"env", "-C", folder_.path(), Program("beaverctl"), "pki"});
    const Output output = Must(lab::Run(words));
    return fmt::format("{} {}{}", output.exit_code, output.out, output.err);
  };
  const std::string authority = Must(ReadFile(folder_.path() / "pki/ca.pem"));
  for (const auto& [words, answer] : std::vector<std::pair<Command, std::string>>{
           {{"init"}, "1 beaverctl: pki holds an authority already"},
           {{"issue", "boss", "x"}, "2 beaverctl: ROLE: \"boss\" is not one of: reader, admin"},
           {{"issue", "slb", "../x"}, "is not a name"},
           {{"issue", "slb", "x", "--dir", "nowhere"}, "make one with \"beaverctl pki init\""},
           {{"issue", "slb", "x", "--out", "notes.txt"}, "is not an issued certificate"},
           {{"issue", "slb", "x", "--out", "pki/ca.pem"}, "is not an issued certificate"},
           {{"issue", "etcd", "x"}, "needs --host"},
           {{"issue", "etcd", "x", "--host", "a,URI:b"}, "is not a host's name"},
           {{"issue", "slb", "x", "--if-needed"}, "0 Issued. x.pem is for slb \"x\", until 20"},
           {{"issue", "slb", "x", "--if-needed"}, "0 Kept."},
           {{"issue", "slb", "x", "--if-needed", "--for", "3000d"}, "0 Issued."},
           {{"rotate"}, "0 Step 1 of 3."},
           {{"issue", "slb", "x", "--if-needed", "-o", "json"}, "\"issued\": true"},
           {{"show", "x.pem"}, "0 x.pem is for slb \"x\""}}) {
    EXPECT_THAT(pki(words), HasSubstr(answer));
  }
  EXPECT_EQ(Must(ReadFile(precious)) + Must(ReadFile(folder_.path() / "pki/ca.pem")),
            "precious" + authority);
  EXPECT_EQ(std::filesystem::status(folder_.path() / "x.pem").permissions(),
            std::filesystem::perms(0600));
}

}  // namespace
}  // namespace beaver::test
