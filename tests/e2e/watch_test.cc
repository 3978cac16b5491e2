#include <absl/strings/str_split.h>

#include <future>
#include <nlohmann/json.hpp>

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

using testing::ContainsRegex;

class WatchTest : public LabTest {
 protected:
  void AwaitIdsBeyond(uint64_t count) const {
    const uint64_t start = Must(admin().GetStatus()).groups(0).sid();
    Await("the watch to run",
          [&] { return Must(admin().GetStatus()).groups(0).sid() > start + count; });
  }
};

TEST_F(WatchTest, CountsEveryIdAndStoresNone) {
  StartLab();
  for (const char* mode : {"scheduled", "immediate"}) {
    const nlohmann::json totals =
        CtlJson({"watch", "--vip", kVip, "--rate", "2000", "--count", "1001", "--switch", mode});
    EXPECT_EQ(totals["issued"], 1001);
    EXPECT_EQ(totals["accepted"].get<int>() + totals["rejected"].value("window_exceeded", 0), 1001);
    EXPECT_GT(totals["accepted"], 0);
    EXPECT_EQ(totals["distinct_states"], 0);
    EXPECT_LE(totals["accepted_per_second"], 2010);
    EXPECT_LE(totals["window_ns"]["p50"], totals["window_ns"]["max"]);
    EXPECT_EQ(totals["switch_mode"], mode);
  }
  // More than one block of reserved ids.
  EXPECT_EQ(CtlJson({"watch", "--vip", kVip, "--rate", "max", "--count", "1200000", "--recorders",
                     "none"})["issued"],
            1'200'000);
  EXPECT_GT(CtlJson({"watch", "--group", "web", "--rate", "max", "--in-flight", "1", "--for",
                     "1s"})["issued"],
            0);
  EXPECT_EQ(Ctl({"list", "--all"}).out, "No snapshots.\n");
  AwaitVerdict("accepted");
}

TEST_F(WatchTest, DrawsALiveViewOnATerminalAndEndsOnCtrlC) {
  StartLab();
  const std::string screen =
      MustOn("client",
             {"script", "-qec", "beaverctl watch --group web --rate 1000 --for 1s", "/dev/null"});
  EXPECT_THAT(screen,
              AllOf(ContainsRegex("\033\\[[0-9]+F"), ContainsRegex("accepted \\([0-9.]+ %\\)"),
                    ContainsRegex("< [0-9.]+ [mu]s #+"), HasSubstr("tau_min -----")));

  const lab::Process watch =
      Background("client", {"beaverctl", "watch", "--vip", kVip, "--rate", "1000"});
  AwaitIdsBeyond(1000);
  EXPECT_THAT(Ctl({"watch", "--vip", kVip, "--rate", "1"}).err, HasSubstr("being watched already"));
  Must(lab::EndProcesses({watch}, SIGINT));
  EXPECT_THAT(Must(ReadFile(FolderOf("client") / "beaverctl.log")),
              ContainsRegex("^[0-9]+ of [0-9]+ accepted"));
  Await("the watch to stop", [&] {
    return Ctl({"watch", "--vip", kVip, "--rate", "10", "--count", "1"}).err.empty();
  });
}

TEST_F(WatchTest, MayStartRightAfterACancelledOne) {
  StartLab(Roomy({.slbs = 1, .backends = 1}));
  for (int i = 0; i < 10; ++i) {
    std::stop_source stop;
    const auto cancel = [&](const v1::WatchEvent&) { stop.request_stop(); };
    ASSERT_EQ(ErrorOf(admin().Watch(WatchRequest(20), cancel, stop.get_token())), "(no error)");
  }
}

TEST_F(WatchTest, GoesOnThroughSnapshotsAndFailures) {
  StartLab(Roomy({.app = "redis"}));
  v1::WatchRequest rehearsal = WatchRequest(100);
  rehearsal.mutable_recorders()->add_names("redis");
  WatchAccepted(rehearsal, 3, [](const v1::Snapshot& snapshot) {
    EXPECT_GT(RecorderOf(snapshot.backends(2), "redis").size(), 0);
  });
  Await("its files to go",
        [&] { return std::filesystem::is_empty(FolderOf("controller") / "store/states"); });

  std::atomic<uint64_t> missing = 0;
  std::atomic<int> slbs = 0;
  const std::jthread watch([&](const std::stop_token& stop) {
    EXPECT_EQ(ErrorOf(admin().Watch(
                  WatchRequest(1000),
                  [&](const v1::WatchEvent& event) {
                    if (event.has_snapshot()) {
                      EXPECT_EQ(event.snapshot().backends(0).recorders_size(),
                                1);  // Not the command recorder.
                      slbs = event.snapshot().slbs_size();
                    }
                    if (event.summary().rejected().contains("backend_missing")) {
                      missing = event.summary().rejected().at("backend_missing");
                    }
                  },
                  stop)),
              "(no error)");
  });
  Await("snapshots", [&] { return slbs == 2; });
  EXPECT_GT(AwaitVerdict("accepted").size(), 0);
  Must(lab().Stop("backend1", SIGKILL));
  Await("rejections", [&] { return missing > 0; });
  Must(lab().Stop("slb1", SIGKILL));
  Must(lab().Start("backend1"));
  Await("snapshots again", [&] { return slbs == 1; });
}

TEST_F(WatchTest, ASlowSubscriberIsToldWhatItMissedAndSlowsNobody) {
  StartLab(Roomy({.slbs = 1, .backends = 1}));
  v1::WatchRequest follow = WatchRequest(0);
  follow.set_follow(true);
  std::promise<void> subscribed;
  std::promise<void> finished;
  std::stop_source stop;
  uint64_t received = 0;
  uint64_t missed = 0;
  uint64_t last = 0;
  constexpr uint64_t kCount = 400'000;
  auto slow = std::async(std::launch::async, [&, first = true]() mutable {
    return AdminClient(lab().ControllerTarget())
        .Watch(
            follow,
            [&](const v1::WatchEvent& event) {
              if (std::exchange(first, false)) {
                subscribed.set_value();
                finished.get_future().wait();  // It reads nothing until the whole watch is over.
              }
              if (event.has_summary()) return;
              EXPECT_GT(event.has_missed() ? event.missed().first_sid() : event.snapshot().sid(),
                        last);
              last = event.has_missed() ? event.missed().last_sid() : event.snapshot().sid();
              missed += event.missed().count();
              received += event.has_snapshot() ? 1 : 0;
              if (received + missed == kCount) stop.request_stop();
            },
            stop.get_token());
  });
  subscribed.get_future().wait();
  EXPECT_EQ(CtlJson({"watch", "--vip", kVip, "--rate", "max", "--count",
                     std::to_string(kCount)})["accepted"],
            kCount);
  finished.set_value();
  if (slow.wait_for(2min) != std::future_status::ready) stop.request_stop();
  Must(slow.get());
  EXPECT_GT(missed, 0);
  EXPECT_EQ(received + missed, kCount);
}

TEST_F(WatchTest, PrintsEachStateAsALineOfJson) {
  StartLab({.slbs = 1, .backends = 1, .recorders = "  - {kind: app, name: sample}\n"});
  Background("backend0", {TestProgram("sample-app"), "3"});
  AwaitVerdict("accepted");
  const std::vector<std::string> lines =
      absl::StrSplit(Ctl({"watch", "--vip", kVip, "--rate", "100", "--count", "20", "--state"}).out,
                     '\n', absl::SkipEmpty());
  ASSERT_EQ(lines.size(), 21);
  const nlohmann::json recorder =
      nlohmann::json::parse(lines[19])["snapshot"]["backends"][0]["recorders"][1];
  EXPECT_EQ(recorder["counters"]["counters"]["answer"], 42);
  EXPECT_EQ(recorder["data"].get<std::string>().size(), 4);  // Three bytes, in base64.
  EXPECT_EQ(nlohmann::json::parse(lines[20])["summary"]["accepted"], 20);
}

// The SLBs share one real clock, so their own times, less the known offsets, give the true gap.
TEST_F(WatchTest, TheBoundIsNeverBelowTheTrueGapWithAnyTimestamps) {
  StartLab(Roomy({.slbs = 4, .backends = 1, .offset_clocks = true}));
  const Path file = FolderOf("controller") / "controller.yaml";
  const std::string settings = Must(ReadFile(file));
  for (const auto& [setting, source] :
       {std::pair("auto", v1::TIMESTAMPS_SOFTWARE), {"clock", v1::TIMESTAMPS_CLOCK}}) {
    Must(WriteFile(file, fmt::format("{}timestamps: {}\n", settings, setting)));
    Must(lab().Stop("controller"));
    Must(lab().Start("controller"));
    Reconnect();
    for (const v1::SwitchMode mode : {v1::SWITCH_MODE_SCHEDULED, v1::SWITCH_MODE_IMMEDIATE}) {
      v1::WatchRequest request = WatchRequest(1000);
      request.set_switch_mode(mode);
      std::set<v1::Timestamps> sources;
      WatchAccepted(request, 300, [&](const v1::Snapshot& snapshot) {
        EXPECT_GE(Nanos(snapshot.window_ns()), lab::TrueGap(snapshot));
        sources.insert(snapshot.timestamps());
      });
      EXPECT_EQ(*sources.rbegin(), source);
    }
  }
}

TEST_F(WatchTest, CalibrateProposesLessThanTheShortestLoop) {
  StartLab();
  const nlohmann::json result =
      CtlJson({"calibrate", "--vip", kVip, "--for", "1s", "--margin", "50"});
  EXPECT_GE(Nanos(result["min_ns"].get<int64_t>()),
            lab().spec().TauMin() - 100us);  // Less the error in the time held.
  EXPECT_EQ(result["proposed_tau_min_ns"], result["min_ns"].get<int64_t>() / 2);
  Await("the echo to close", [&] {
    return MustOn("backend0", {"ss", "-Hlun"}).find(":7423") == std::string::npos;
  });
  EXPECT_THAT(Ctl({"calibrate", "--vip", kVip, "--for", "1s"}).out,
              AllOf(HasSubstr("tau_min: "), HasSubstr("only bounds the true one from above")));
  AwaitVerdict("accepted");
  EXPECT_THAT(
      On("slb0",
         {"sh", "-c",
          "ip route add blackhole 203.0.113.10; beaverctl calibrate --vip 203.0.113.10 --for 1ms"})
          .err,
      HasSubstr("0 of 1 datagrams"));
}

}  // namespace
}  // namespace beaver::test
