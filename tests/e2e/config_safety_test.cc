// The configuration in force is never lost or replaced by accident.

#include <nlohmann/json.hpp>

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

class ConfigSafetyTest : public LabTest {
 protected:
  void SetUp() override {
    StartLab(Roomy({.slbs = 1, .backends = 2, .app = "none"}));
    file_ = FolderOf("controller") / "services.yaml";
    whole_ = Must(ReadFile(file_));
  }

  std::string Running() const { return MustOn("client", {"beaverctl", "config"}); }

  void ExpectRefused(const std::string& text, const std::string& why) {
    const std::string before = Running();
    Must(WriteFile(file_, text));
    DaemonOf("controller").Signal(SIGHUP);
    AwaitFinding(why);
    Must(lab().Restart("controller"));
    EXPECT_EQ(Running(), before);
    AwaitFinding(why);
  }

  Path file_;
  std::string whole_;
};

TEST_F(ConfigSafetyTest, AWrongOrHalfWrittenFileChangesNothingAndStopsNoController) {
  ExpectRefused("", "the file is empty");
  ExpectRefused("groups: []\n", "removes group \"web\", so it may be half written");
  ExpectRefused(whole_.substr(0, whole_.find("198.18.1.11")), "not valid YAML");

  Must(WriteFile(file_, whole_ + "clock_drift_ppm: 123\n...\n"));
  DaemonOf("controller").Signal(SIGHUP);
  Await("the whole file",
        [&] { return Running().find("clock_drift_ppm: 123") != std::string::npos; });
  ExpectRefused(whole_, "no longer ends with the line");
  std::filesystem::remove(file_);
  Must(lab().Restart("controller"));
  EXPECT_THAT(Running(), HasSubstr("clock_drift_ppm: 123"));
}

TEST_F(ConfigSafetyTest, ARestartDoesNotLoadAFileThatIsOlderThanAnApply) {
  Must(WriteFile(file_, whole_ + "clock_drift_ppm: 123\n"));
  EditConfig("weight: 1}", "weight: 7}");
  const std::string applied = Running();
  Must(lab().Restart("controller"));
  EXPECT_EQ(Running(), applied);
}

TEST_F(ConfigSafetyTest, OnATerminalApplyAsksBeforeItEmptiesAGroup) {
  const auto apply = [&](const std::string& text, const std::string& answer) {
    return On("client",
              {"script", "-qec", "beaverctl apply -f " + scratch_.Write("s.yaml", text).native(),
               "/dev/null"},
              answer);
  };
  EXPECT_THAT(apply(whole_ + "clock_drift_ppm: 123\n", "").out,
              AllOf(HasSubstr("123"), Not(HasSubstr("Type"))));
  const Output declined = apply("groups: []", "no\n");
  EXPECT_THAT(declined.out,
              AllOf(HasSubstr("This removes group \"web\"."), HasSubstr("nothing was changed")));
  EXPECT_EQ(declined.exit_code, 1);
  EXPECT_THAT(Running(), HasSubstr("backend0"));
  EXPECT_EQ(apply("groups: []", "yes\n").exit_code, 0);
  EXPECT_THAT(Running(), Not(HasSubstr("backend0")));
}

TEST_F(ConfigSafetyTest, AFileThatIsPutBackOrOnlyGetsACommentUndoesNoApply) {
  Must(WriteFile(file_, whole_ + "typo"));
  EditConfig("weight: 1}", "weight: 7}");
  const std::string applied = Running();
  for (const std::string& text : {whole_, "# A note.\n" + whole_}) {
    Must(WriteFile(file_, text));
    Must(lab().Restart("controller"));
    EXPECT_EQ(Running(), applied);
  }
}

}  // namespace
}  // namespace beaver::test
