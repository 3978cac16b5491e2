#include "common/model/site.h"

#include "common/model/services_file.h"
#include "tests/support/matchers.h"

namespace beaver {
namespace {

using test::ErrorOf;
using test::Must;
using testing::HasSubstr;

StatusOr<v1::Services> Paired(const std::string& keys,
                              const std::string& partner = "{name: w, address: 192.0.2.9}") {
  return ParseServices(
      "f", fmt::format("groups:\n- {{name: db, {}services: [{{vip: 203.0.113.1, protocol: tcp, "
                       "port: 1}}], backends: [{{name: e, address: 192.0.2.1{}}}]}}\n",
                       keys, partner.empty() ? "" : ", partner: " + partner));
}

v1::SiteState FirstStateOf(const std::string& key) {
  v1::Services services = Must(Paired(key + ": db, "));
  Must(CarrySites({}, services, 1000));
  return services.groups(0).site();
}

TEST(Pairing, IsReadCheckedAndWrittenBack) {
  const v1::Services services = Must(Paired("standby_of: other, cut_interval: 20ms, "));
  EXPECT_EQ(services.groups(0).backends(0).partner().endpoint(), "192.0.2.9:7425");
  EXPECT_EQ(Must(ParseServices("f", FormatServices(services))).DebugString(),
            services.DebugString());
  EXPECT_THAT(ErrorOf(Paired("primary_of: db, ", "")), HasSubstr("needs a partner"));
  EXPECT_THAT(ErrorOf(Paired("primary_of: db, ", "none")),
              HasSubstr("needs a backend that has a partner"));
  EXPECT_THAT(ErrorOf(Paired("primary_of: db, ", "w")), HasSubstr("either {name"));
  EXPECT_THAT(ErrorOf(Paired("primary_of: db, ", "{name: w, address: 192.0.2.1}")),
              HasSubstr("is in this group"));
  EXPECT_THAT(ErrorOf(Paired("primary_of: db, standby_of: db, ")),
              HasSubstr("either primary_of or"));
  EXPECT_THAT(ErrorOf(Paired("")), HasSubstr("partner needs the group"));
}

TEST(Pairing, AFileCannotChangeARole) {
  v1::Services running = Must(Paired("standby_of: db, "));
  Must(CarrySites({}, running, 1));
  v1::Services next = Must(Paired("primary_of: db, "));
  EXPECT_THAT(ErrorOf(CarrySites(running, next, 2)), HasSubstr("the file cannot change that"));
  next = Must(Paired("", ""));
  Must(CarrySites(running, next, 2));
  EXPECT_EQ(next.groups(0).site().stage(), v1::SITE_STAGE_STANDBY);

  *running.mutable_groups(0)->mutable_site() =
      EndPromotion(BeginPromotion(running.groups(0).site(), 7, 0, false, 3), 4);
  for (const char* keys : {"standby_of: db, ", "primary_of: db, "}) {
    next = Must(Paired(keys));
    Must(CarrySites(running, next, 5));
    EXPECT_EQ(next.groups(0).site().stage(), v1::SITE_STAGE_PRIMARY);
  }
}

TEST(SiteState, ASwitchoverReversesTheRoles) {
  v1::SiteState east = FirstStateOf("primary_of");
  const v1::SiteState unaware = FirstStateOf("standby_of");
  EXPECT_FALSE(LearnFromPeer(east, unaware) || LearnFromPeer(unaware, east));
  v1::SiteState west = AskForHandover(unaware, 10);
  east = LearnFromPeer(east, west).value();
  EXPECT_EQ(east.stage(), v1::SITE_STAGE_HANDING_OVER);
  EXPECT_FALSE(LearnFromPeer(east, unaware)) << "an agent that has not heard of the request";

  const v1::SiteState resumed = LearnFromPeer(east, WithdrawHandover(west, 11)).value();
  EXPECT_EQ(resumed.stage(), v1::SITE_STAGE_PRIMARY);
  EXPECT_FALSE(LearnFromPeer(resumed, west)) << "an agent that has not heard of the withdrawal";

  EXPECT_EQ(LearnFromPeer(east, BeginPromotion(west, 7, 0, false, 12))->stage(),
            v1::SITE_STAGE_DEPOSED);
  west = EndPromotion(BeginPromotion(west, 7, 0, true, 12), 13);
  EXPECT_EQ(LearnFromPeer(resumed, west)->stage(), v1::SITE_STAGE_DEPOSED)
      << "it has taken writes since";
  const v1::SiteState follower = LearnFromPeer(east, west).value();
  EXPECT_EQ(follower.stage(), v1::SITE_STAGE_STANDBY);
  EXPECT_NE(follower.epoch(), east.epoch());
  EXPECT_FALSE(LearnFromPeer(west, follower) || LearnFromPeer(follower, west));
  EXPECT_EQ(LearnFromPeer(west, ForcePrimary(east, 14))->stage(), v1::SITE_STAGE_DEPOSED);
}

}  // namespace

}  // namespace beaver
