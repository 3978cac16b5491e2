// Wireshark, which knows nothing of Beaver, reads what crosses the lab's links.

#include <absl/strings/str_split.h>

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

using WireTest = LabTest;

TEST_F(WireTest, TsharkDecodesGeneveWithTheRightPacketInside) {
  StartLab(Roomy({.slbs = 1}));
  const uint64_t sid = AwaitVerdict("accepted").sid();
  const Path capture = scratch_.path() / "link.pcap";  // With no probes, which are shorter.
  const lab::Process tcpdump =
      Background("router", {"tcpdump", "-Z", "root", "-U", "--immediate-mode", "-c", "24", "-i",
                            "slb0-data", "-w", capture, "udp port 6081 and greater 90"});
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

TEST_F(WireTest, ALiveSlbCanBeCapturedAndTheDissectorNamesWhatIsOurs) {
  StartLab(Roomy({.slbs = 1}));
  const auto await_log = [&](const std::string& host, const std::string& log,
                             const std::string& text) {
    Await("the capture to start",
          [&] { return Must(ReadFile(FolderOf(host) / log)).find(text) != std::string::npos; });
  };
  const Path control = scratch_.path() / "control.pcap";
  Background("controller",
             {"tcpdump", "-Z", "root", "-U", "--immediate-mode", "-w", control, "udp"});
  await_log("controller", "tcpdump.log", "listening");
  const uint64_t sid = AwaitVerdict("accepted").sid();

  const Path data = scratch_.path() / "data.pcap";
  const Command capture = {"beaver-slb", "capture", "--config", FolderOf("slb0") / "slb.yaml",
                           "-w",         data};
  const auto with = [&](const Command& more) {
    Command command = capture;
    command.insert(command.end(), more.begin(), more.end());
    return command;
  };
  EXPECT_THAT(On("slb0", with({"tcp", "prot", "80"})).err,
              HasSubstr("\"tcp prot 80\" is not a filter"));
  const char* no_probes = "tcp port 80 or (greater 90 and geneve)";
  const lab::Process running = Background("slb0", with({"--count", "2", no_probes}));
  await_log("slb0", "beaver-slb.log", "capturing");
  EXPECT_THAT(On("slb0", capture).err, HasSubstr("another capture is running"));
  Fetch(1);
  Await("the capture to end", [&] { return !running.Alive(); });

  // Wireshark runs no Lua for root.
  const Path dissector = scratch_.Write(
      "beaver.lua", Must(ReadFile(Path(BEAVER_SOURCE) / "deploy/wireshark/beaver.lua")));
  const auto dissect = [&](const Path& file, const Command& fields) -> std::vector<std::string> {
    for (const Path& path : {scratch_.path(), file, dissector}) chmod(path.c_str(), 0755);
    Command command = {"setpriv",
                       "--reuid=65534",
                       "env",
                       "HOME=/nonexistent",
                       "tshark",
                       "-X",
                       "lua_script:" + dissector.native(),
                       "-r",
                       file,
                       "-T",
                       "fields",
                       "-E",
                       "separator=/s"};
    for (const std::string& field : fields) command.insert(command.end(), {"-e", field});
    return absl::StrSplit(On("router", command).out, '\n', absl::SkipEmpty());
  };
  EXPECT_THAT(dissect(data, {"tcp.flags.syn", "beaver.sid"}),
              ElementsAre("1 ", fmt::format("1 {}", sid)));
  std::vector<std::string> rows;
  const auto row = [&](const std::string& type) {
    return fmt::format("{0} {1} group 1, id {0}", sid, type);
  };
  Await("MARK to be captured", [&] {
    rows = dissect(control, {"beaver.last", "_ws.col.Info"});
    return std::ranges::count(rows, row("FIN")) != 0;
  });
  EXPECT_THAT(rows, testing::IsSupersetOf({row("INIT"), row("ACK"), row("MARK")}));
  EXPECT_THAT(dissect(control, {"_ws.lua.error", "_ws.malformed"}), testing::Each(" "));
}

}  // namespace
}  // namespace beaver::test
