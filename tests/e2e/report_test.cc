#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

using testing::ContainsRegex;

class ReportTest : public LabTest {
 protected:
  std::string Page(Command arguments) const {
    arguments.insert(arguments.begin(), "report");
    arguments.insert(arguments.end(), {"--out", file_});
    EXPECT_EQ(Ctl(arguments).err, "");
    return Must(ReadFile(file_));
  }

  const Path file_ = scratch_.path() / "report.html";
};

TEST_F(ReportTest, MarksTheSlowSlbInASnapshotAndInAWatch) {
  StartLab({.slow_slb_delay = 5ms});
  v1::TakeSnapshotRequest request = Request();
  request.set_switch_mode(v1::SWITCH_MODE_IMMEDIATE);
  const std::string id = AwaitVerdict("window_exceeded slb1", request).id();
  for (const Command& subject : {Command{id}, Command{"watch", "--vip", kVip, "--rate", "50",
                                                      "--count", "20", "--switch", "immediate"}}) {
    EXPECT_THAT(
        Page(subject),
        AllOf(ContainsRegex("class=\"blamed\"><th>slb1[^\n]*caused the rejection"),
              HasSubstr("<tr><th>slb0"), HasSubstr("τ_min, 1 ms"), HasSubstr("<tr><th>backend2"),
              HasSubstr(", above τ_min"), ContainsRegex("</i>window_exceeded [12]0?<"),
              Not(ContainsRegex("<script|src=|href=|row\\(s\\)"))));
  }
}

TEST_F(ReportTest, ShowsStateAndKeepsARecordersWordsAsText) {
  const Path trouble = scratch_.path() / "trouble";
  StartLab(Roomy({.slbs = 1,
                  .backends = 1,
                  .recorders = fmt::format("  - {{kind: command, name: files, cut: [sh, -c, \"! "
                                           "cat {} >&2\"], collect: [head, -c2048, /dev/zero]}}\n",
                                           trouble.native())}));
  EXPECT_THAT(Page({AwaitVerdict("accepted").id()}),
              AllOf(HasSubstr("files: 2"), HasSubstr("kernel: 0 row(s)")));
  EXPECT_THAT(Page({"watch", "--group", "web", "--rate", "100", "--count", "30"}),
              AllOf(HasSubstr("30 of 30 accepted"), HasSubstr("</i>accepted 30<")));
  Must(WriteFile(trouble, "<script>alert(1)</script>\n"));
  EXPECT_THAT(Page({AwaitVerdict("record_failed").id()}),
              AllOf(HasSubstr("&#60;script&#62;alert"), Not(HasSubstr("<script"))));

  Must(WriteFile(file_, "precious"));
  EXPECT_THAT(Ctl({"report", "web/1", "--out", file_}).err, HasSubstr("is not an earlier report"));
  EXPECT_THAT(Ctl({"report", "web/1", "--out", scratch_.path() / "new"}).err,
              HasSubstr("there is no snapshot"));
  EXPECT_EQ(Ctl({"report"}).exit_code, 2);
  EXPECT_EQ(Must(ReadFile(file_)), "precious");
}

}  // namespace
}  // namespace beaver::test
