#include "controller/fleet/fleet_fixture.h"

namespace beaver::test {
namespace {

// web0 has the recorder "redis", and web1 has not.
class RecorderChoiceTest : public FleetTest {
 protected:
  RecorderChoiceTest() {
    with_redis_ = true;
    Leave("web0");
    Must(Join("web0"));
  }

  // Each is a key for the group or the backend, or empty.
  void State(const std::string& group, const std::string& web0, const std::string& web1) {
    std::string text = kFleetServices;
    text.insert(text.find("}]\n  - name: db"), web1.empty() ? "" : ", " + web1);
    text.insert(text.find("}, {name: web1"), web0.empty() ? "" : ", " + web0);
    text.insert(text.find("    tau_min"), "    " + group + "\n");
    const v1::Services services = Must(ParseServices("s.yaml", text));
    Must(fleet_->Configure(Must(ParseServices("again", FormatServices(services)))));
    Advance(0ns);
  }

  // "started", or why not.
  std::string Try(const std::optional<std::string>& recorders) {
    recorders_ = recorders;
    Request();
    const std::string verdict = Verdict();
    Advance(10s);
    return verdict == "pending" ? "started" : verdict;
  }

  std::string Diagnosis() {
    std::string text;
    for (const v1::FleetStatus fleet = fleet_->Describe(); const auto& finding : fleet.findings())
      text += EnumName(finding.severity()) + ": " + finding.problem() + "\n";
    return text;
  }
};

TEST_F(RecorderChoiceTest, ANamedRecorderMustBeOnEveryBackend) {
  EXPECT_EQ(Try("redis"), "record_failed web1");
  EXPECT_THAT(Snapshot().detail(),
              HasSubstr("web1 has no recorder \"redis\", which was asked for"));
  EXPECT_EQ(Try("kernel"), "started");
  EXPECT_THAT(Snapshot().warnings(), IsEmpty());
  State("recorders: [kernel]", "", "");  // That says nothing of tiers.
  EXPECT_EQ(Try("redis"), "record_failed web1");
}

TEST_F(RecorderChoiceTest, WithNothingStatedUnevenRecordersGetAWarning) {
  EXPECT_THAT(Diagnosis(), HasSubstr("advice: in group web, the recorder \"redis\" is on some "
                                     "backends, but not on web1"));
  Request();
  v1::MemberUpdate update;
  update.mutable_armed()->set_group(1);
  update.mutable_armed()->set_sid(actors_.at("web0").order.sid());
  Must(fleet_->OnUpdate(actors_.at("web0").session, update));
  Advance(10s);
  Advance(0ns);
  EXPECT_THAT(Snapshot().warnings(), ElementsAre(HasSubstr("but not on web1")));
}

TEST_F(RecorderChoiceTest, AStatedRecorderIsNeededUnlessTheRequestLeavesItOut) {
  State("recorders: [kernel, redis]", "", "");
  EXPECT_EQ(Try({}), "record_failed web1");
  EXPECT_EQ(Try("kernel"), "started");
  EXPECT_THAT(Diagnosis(), testing::StartsWith("problem: web1 has no recorder \"redis\""));
  State("recorders: [nowhere]", "", "");
  EXPECT_EQ(Try("nowhere"), "record_failed web0");
}

TEST_F(RecorderChoiceTest, StatedTiersMayDiffer) {
  for (const auto& [group, web0, web1] :
       std::vector<std::array<std::string, 3>>{{"recorders: [redis]", "", "recorders: []"},
                                               {"recorders: [kernel]", "recorders: [redis]", ""}}) {
    State(group, web0, web1);
    EXPECT_EQ(Try("redis"), "started");
    EXPECT_EQ(Try({}), "started");
    EXPECT_EQ(Diagnosis(), "");
  }
}

}  // namespace
}  // namespace beaver::test
