#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

class PythonTest : public LabTest {
 protected:
  Output Python(const Command& arguments) const {
    Command command = {"env",
                       "PYTHONPATH=" + scratch_.path().native(),
                       "BEAVER_CONTROLLER=198.18.2.2:7420",
                       "BEAVER_TLS=" + (lab().spec().Folder() / "admin.pem").native(),
                       "/usr/bin/python3",
                       "-B"};
    command.insert(command.end(), arguments.begin(), arguments.end());
    return On("router", command);
  }
};

TEST_F(PythonTest, SubscribesOverTlsAndFindsReflectionAndHealth) {
  StartLab(Roomy({.slbs = 1, .backends = 1}));
  Fetch(1);
  Must(lab::RunChecked(
      {"sh", "-c",
       R"(protoc -I "$0" --python_out="$1" --grpc_out="$1" --plugin=protoc-gen-grpc=/usr/bin/grpc_python_plugin "$0"/beaver/v1/*.proto)",
       Path(BEAVER_SOURCE) / "proto", scratch_.path()}));
  const std::string client = BEAVER_SOURCE "/tools/examples/subscribe.py";
  const Output output = Python({client, kVip, "--count", "3"});
  EXPECT_THAT(output.out, testing::MatchesRegex("(web/[0-9]+ \\{'backend0': [1-9][0-9]*\\}\n){3}"))
      << output.err;
  EXPECT_THAT(Python({client, "203.0.113.99"}).err,
              HasSubstr("subscribe.py: no group has the VIP"));

  // The bytes are an empty question about health, and a request to list the services.
  EXPECT_THAT(Python({"-c", R"(import grpc, sys
channel = grpc.insecure_channel(sys.argv[1])
print(channel.unary_unary("/grpc.health.v1.Health/Check")(b""))
print(next(channel.stream_stream("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo")(iter([b"\x3a\x00"]))))
)",
                      lab().ControllerTarget()})
                  .out,
              AllOf(testing::StartsWith("b'\\x08\\x01'\n"), HasSubstr("beaver.v1.Admin")));
}

}  // namespace
}  // namespace beaver::test
