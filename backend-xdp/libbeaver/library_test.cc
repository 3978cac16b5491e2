#include <fcntl.h>
#include <sys/wait.h>

#include <beaver/beaver.hpp>
#include <map>

#include "tests/support/fake_agent.h"
#include "tests/support/matchers.h"
#include "tests/support/temp_folder.h"

namespace beaver::test {
namespace {

using Values = std::map<std::string, int64_t>;

struct State {
  uint64_t first;
  uint64_t last;
  std::string error;
  Values values;  // By name, then ':' and the key.
  std::string file;
};

class LibraryTest : public testing::Test {
 protected:
  State Next() const {
    const wire::Received received = agent_.Receive();
    State state{received.message.first, received.message.last, received.message.Text()};
    if (received.descriptors.empty()) return state;
    const std::string records = Must(ReadFile(DescriptorPath(received.descriptors[0])));
    for (size_t at = 0; at < records.size();) {
      wire::CounterRecord record{};
      at += records.copy(reinterpret_cast<char*>(&record), sizeof record, at);
      state.values[records.substr(at, record.name_size) + ":" +
                   records.substr(at + record.name_size, record.key_size)] = record.value;
      at += record.name_size + record.key_size;
    }
    if (received.descriptors.size() == 2) {
      state.file = Must(ReadFile(DescriptorPath(received.descriptors[1])));
    }
    return state;
  }

  State Snapshot() {
    agent_.Raise();
    agent_.Nudge();
    return Next();
  }

  // Returns the error.
  std::string Load(const std::vector<wire::CounterValue>& values, const std::string& state) {
    std::string records;
    for (const wire::CounterValue& value : values) wire::AppendRecord(records, value);
    const UniqueFd counters = Must(OpenFile(folder_.Write("counters", records), O_RDONLY));
    const UniqueFd file = Must(OpenFile(folder_.Write("state", state), O_RDONLY));
    agent_.Load({counters.get(), file.get()});
    const wire::Message answer = agent_.Receive().message;
    EXPECT_EQ(answer.type, wire::Type::kLoaded);
    return answer.Text();
  }

  TempFolder folder_;
  FakeAgent agent_{folder_.path() / "socket"};
};

TEST_F(LibraryTest, ALoadReplacesEveryCounterAndMapAndThenTheSavedState) {
  using Kind = wire::CounterRecord::Kind;
  std::string text = "new";
  const Recorder recorder(
      "app", [&](Writer& out) { out.Write(text); },
      [&](Reader& in) {
        text = in.ReadAll();
        if (text == "bad") throw std::runtime_error("no such version");
      });
  agent_.Attach(recorder);
  recorder.OpenCounter("kept").Add(1);
  recorder.OpenMap("map").Add("cut", 1);
  Snapshot();
  recorder.OpenCounter("gone").Add(1);
  recorder.OpenMap("map").Add("later", 1);
  recorder.CountReceived("web2");

  EXPECT_EQ(Load({}, "bad"), "its load function failed: no such version");
  EXPECT_EQ(Load({{Kind::kCounter, "kept", "", 5},
                  {Kind::kEntry, "map", "old", 6},
                  {Kind::kEntry, "unopened", "k", 7},
                  {Kind::kSent, "", "web1", 8}},
                 "old"),
            "");
  EXPECT_EQ(recorder.OpenMap("map").Get("later"), std::nullopt);
  recorder.OpenCounter("kept").Add(1);
  const State state = Snapshot();
  EXPECT_EQ(state.file, "old");
  EXPECT_EQ(state.values,
            (Values{{"kept:", 6}, {"gone:", 0}, {"map:old", 6}, {"unopened:k", 7}, {":web1", 8}}));
}

TEST_F(LibraryTest, NoHandlerRunsDuringALoad) {
  std::array<int64_t, 2> pair{};
  const Recorder recorder(
      "app", [](Writer&) {},
      [&](Reader&) {
        pair[0] = -1000;
        std::this_thread::yield();
        pair[1] = -1000;
      });
  agent_.Attach(recorder);
  const std::jthread handler([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      const Guard guard(recorder);
      ASSERT_EQ(++pair[0], ++pair[1]);
    }
  });
  for (int i = 0; i < 200; ++i) ASSERT_EQ(Load({}, ""), "");
}

TEST_F(LibraryTest, RunsAsNormalWithNoAgent) {
  setenv("BEAVER_SOCKET", "/nonexistent", 1);
  const Recorder recorder("app", [](Writer&) { FAIL() << "saved"; });
  const Guard guard(recorder);
  recorder.OpenCounter("c").Add(2);
  EXPECT_EQ(recorder.OpenCounter("c").Get(), 2);
  EXPECT_EQ(recorder.OpenMap("m").Add("k", 3), 3);
  EXPECT_EQ(recorder.Backend(), std::nullopt);
  EXPECT_THROW(recorder.OpenMap("not a name"), std::invalid_argument);
  EXPECT_THROW(Recorder("../x"), std::system_error);
}

TEST_F(LibraryTest, AnIdleProgramRecordsAndOneCutServesSkippedIds) {
  const std::string big(200'000, 'b');
  const Recorder recorder("app",
                          [&](Writer& out) { out.Write("a") && out.Write(big) && out.Write("c"); });
  agent_.Attach(recorder);
  EXPECT_EQ(recorder.Backend(), "web0");
  agent_.Raise(4);
  const State state = Snapshot();
  EXPECT_EQ(state.first, 11);
  EXPECT_EQ(state.last, 15);
  EXPECT_TRUE(state.file == "a" + big + "c");
}

TEST_F(LibraryTest, CutsBeforeTheHandlerActsAndOnlyForWantedIds) {
  const Recorder recorder("app");
  agent_.Attach(recorder);
  agent_.WantFrom(13);
  for (int i = 0; i < 3; ++i) {
    agent_.Raise();
    errno = EAGAIN;
    const Guard guard(recorder);
    EXPECT_EQ(errno, EAGAIN);
    recorder.OpenCounter("handled").Add();
  }
  const State state = Next();
  EXPECT_EQ(state.first, 13);
  EXPECT_EQ(state.values, (Values{{"handled:", 2}}));
}

void RunInChild(const std::function<void()>& task, pid_t (*make_child)() = fork) {
  const pid_t child = make_child();
  if (child == 0) {
    task();
    _exit(0);
  }
  int status = -1;
  waitpid(child, &status, 0);
  EXPECT_EQ(status, 0);
}

TEST_F(LibraryTest, AChildThatUsesItsParentsRecorderFailsEverySnapshot) {
  const Recorder recorder("app");
  agent_.Attach(recorder);
  RunInChild([] {});
  EXPECT_EQ(Snapshot().error, "");
  RunInChild([&] { const Guard guard(recorder); });
  for (int i = 0; i < 2; ++i) EXPECT_THAT(Snapshot().error, HasSubstr("a forked child has used"));
}

TEST_F(LibraryTest, SoDoesOneThatRanNoForkHandlers) {
  const Recorder recorder("app");
  agent_.Attach(recorder);
  { const Guard first(recorder); }  // Or the child would have to allocate.
  RunInChild([&] { const Guard guard(recorder); }, _Fork);
  EXPECT_THAT(Snapshot().error, HasSubstr("a forked child has used"));
}

TEST_F(LibraryTest, SoDoesOneThatWasForkedInsideTheGuardBeforeTheAgentCame) {
  const Recorder recorder("app");
  const Counter orders = recorder.OpenCounter("orders");
  {
    const Guard guard(recorder);
    RunInChild([&] { orders.Add(); });
  }
  agent_.Attach(recorder);
  EXPECT_THAT(Snapshot().error, HasSubstr("a forked child has used"));
}

TEST_F(LibraryTest, MapsShowTheirValuesAtTheCut) {
  const Recorder recorder("app");
  const Map map = recorder.OpenMap("m");
  map.Set("kept", 1);
  map.Set("gone", 2);
  map.Set("back", 3);
  agent_.Attach(recorder);
  EXPECT_EQ(Snapshot().values, (Values{{"m:kept", 1}, {"m:gone", 2}, {"m:back", 3}}));
  for (const char* key : {"gone", "back", "brief"}) {
    map.Erase(key);
    map.Add(key, 7);
    if (std::string_view(key) != "back") map.Erase(key);
  }
  recorder.CountSent("web1", 5);
  agent_.Raise();
  map.Set("kept", 99);  // After the cut.
  EXPECT_EQ(Next().values, (Values{{"m:kept", 1}, {"m:back", 7}, {":web1", 5}}));
  EXPECT_EQ(map.Get("kept"), 99);
  EXPECT_EQ(map.Get("gone"), std::nullopt);
}

// Each handler notes the id that it "received", which the state must stay below.
TEST_F(LibraryTest, NoStateHoldsHalfAHandlerOrALaterMessage) {
  struct alignas(64) Plain {  // No lock but the guard protects these.
    int64_t left = 0;
    int64_t right = 0;
    uint64_t newest = 0;
  };
  std::array<Plain, 4> plain;
  const Recorder recorder("app", [&](Writer& out) {
    out.Write({reinterpret_cast<const char*>(&plain), sizeof plain});
  });
  const Counter counter = recorder.OpenCounter("c");
  const Map map = recorder.OpenMap("m");
  agent_.Attach(recorder);
  std::vector<std::jthread> threads;
  for (Plain& own : plain) {
    threads.emplace_back([&](const std::stop_token& stop) {
      while (!stop.stop_requested()) {
        const uint64_t received = agent_.sid();
        const Guard guard(recorder);
        own.newest = received;
        ++own.left;
        counter.Add();
        map.Add("k", 1);
        ++own.right;
      }
    });
  }
  int64_t total = 0;
  for (int i = 0; i < 300 || total < 10'000; ++i) {
    State state = Snapshot();
    std::array<Plain, 4> saved;
    ASSERT_EQ(state.file.copy(reinterpret_cast<char*>(&saved), sizeof saved), sizeof saved)
        << state.error;
    total = 0;
    for (const Plain& own : saved) {
      ASSERT_EQ(own.left, own.right);
      ASSERT_LT(own.newest, state.first);
      total += own.left;
    }
    ASSERT_EQ(state.values["c:"], total);
    ASSERT_EQ(state.values["m:k"], total);
  }
}

TEST_F(LibraryTest, AHandlerMayReceiveAgainIfItSuspends) {
  const Recorder recorder("app");
  const Counter steps = recorder.OpenCounter("steps");
  agent_.Attach(recorder);
  const Guard outer(recorder);
  const Guard inner(recorder);
  steps.Add();
  {
    const Suspension call(recorder);
    agent_.Raise();  // The reply carried a new id.
  }
  steps.Add();
  EXPECT_EQ(Next().values, (Values{{"steps:", 1}}));
}

TEST_F(LibraryTest, MisuseFailsOneSnapshotRatherThanSpoilIt) {
  const Recorder recorder("app");
  const Counter steps = recorder.OpenCounter("steps");
  agent_.Attach(recorder, std::chrono::milliseconds(20));
  {
    const Guard blocking(recorder);
    steps.Add();
    EXPECT_THAT(Snapshot().error, HasSubstr("stayed in its guard"));
  }
  {
    const Guard outer(recorder);
    agent_.Raise();
    const Guard inner(recorder);
  }
  steps.Add();
  EXPECT_THAT(Next().error, AnyOf(HasSubstr("nested guard"), HasSubstr("stayed in its guard")));
  EXPECT_EQ(Snapshot().values, (Values{{"steps:", 2}}));
}

TEST_F(LibraryTest, AFailedSaveLosesNothingForTheNext) {
  std::atomic<bool> broken = true;
  const Recorder recorder("app", [&](Writer& out) {
    if (broken) throw std::runtime_error("out of cheese");
    out.Write("fine");
  });
  agent_.Attach(recorder);
  recorder.OpenCounter("c").Add(3);
  EXPECT_EQ(Snapshot().error, "its save function failed: out of cheese");
  broken = false;
  const State state = Snapshot();
  EXPECT_EQ(state.file, "fine");
  EXPECT_EQ(state.values, (Values{{"c:", 3}}));
}

TEST_F(LibraryTest, FindsANewAgentWhileThreadsComeAndGo) {
  const Recorder recorder("app");
  const Counter counter = recorder.OpenCounter("c");
  for (int round = 1; round <= 3; ++round) {
    {
      const std::jthread traffic([&] {
        for (int i = 0; i < 50; ++i) std::thread([&] { counter.Add(); }).join();
      });
      agent_.Attach(recorder);
    }
    EXPECT_EQ(Snapshot().values, (Values{{"c:", 50 * round}}));
    agent_.Hangup();
  }
}

}  // namespace
}  // namespace beaver::test
