// Wireshark, which knows nothing of Beaver, reads what crosses the lab's links.

#include <absl/strings/str_split.h>

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

using WireTest = LabTest;

TEST_F(WireTest, TsharkDecodesGeneveWithTheRightPacketInside) {
  StartLab(Roomy({.slbs = 1}));
  const uint64_t sid = AwaitVerdict("accepted").sid();
  const Path capture = scratch_.path() / "link.pcap";
  const lab::Process tcpdump =
      Background("router", {"tcpdump", "-Z", "root", "-U", "--immediate-mode", "-c", "24", "-i",
                            "slb0-data", "-w", capture, "udp port 6081"});
  Await("the capture to start", [&] {
    return Must(ReadFile(FolderOf("router") / "tcpdump.log")).find("listening") !=
           std::string::npos;
  });
  Fetch(2);              // Five to seven packets each, from the SLB.
  Fetch(3, "backend0");  // Each packet twice: to the SLB and from it.
  Await("the capture to fill", [&] { return !tcpdump.Alive(); });

  Command tshark = {"tshark",
                    "-r",
                    capture,
                    "-o",
                    "ip.check_checksum:TRUE",
                    "-o",
                    "tcp.check_checksum:TRUE",
                    "-o",
                    "tcp.analyze_sequence_numbers:FALSE",
                    "-T",
                    "fields",
                    "-E",
                    "separator=/s"};
  for (const char* field :
       {"ip.src", "ip.dst", "ip.checksum.status", "tcp.checksum.status", "geneve.vni",
        "geneve.option.class", "geneve.option.type", "geneve.option.unknown.data", "tcp.dstport",
        "http.request.uri", "_ws.malformed"}) {
    tshark.insert(tshark.end(), {"-e", field});
  }
  const std::vector<std::string> rows =
      absl::StrSplit(MustOn("router", tshark), '\n', absl::SkipEmpty());
  ASSERT_EQ(rows.size(), 24);

  // A checksum status of 1 is "good".
  const std::string rest = fmt::format(" 1,1 1 0x000001 0xfff0 0x01 {:016x} 80 (/[1-3])? ", sid);
  const auto from_client =
      testing::MatchesRegex("198.18.0.10,198.19.0.2 198.18.1.1[0-2],203.0.113.10" + rest);
  const auto to_slb =
      testing::MatchesRegex("198.18.1.10,198.18.1.10 203.0.113.10,203.0.113.10" + rest);
  const auto from_backend =
      testing::MatchesRegex("198.18.0.10,198.18.1.10 198.18.1.1[0-2],203.0.113.10" + rest);
  EXPECT_THAT(rows, testing::Each(AnyOf(from_client, to_slb, from_backend)));
  for (const auto& path : {from_client, to_slb, from_backend}) {
    EXPECT_THAT(rows, testing::Contains(path));
  }
  EXPECT_THAT(rows, testing::Contains(HasSubstr(" 80 /1 ")));
}

}  // namespace
}  // namespace beaver::test
