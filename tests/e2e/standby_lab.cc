#include "tests/e2e/standby_lab.h"

#include <absl/strings/str_replace.h>
#include <absl/strings/str_split.h>

#include "common/model/services_file.h"
#include "tests/e2e/redis_client.h"

namespace beaver::test {
namespace {

std::string PortOfShard(const std::string& host) { return fmt::format("700{}", host.back()); }

}  // namespace

// Fewer cuts than by default, as other tests run beside these.
void StandbyLabTest::StartSites(const std::string& app, int backends) {
  lab::Spec spec{
      .backends = backends, .app = app, .client_delay = 2ms, .standby = true, .wan_delay = 2ms};
  if (app == "shards") {
    spec.recorders = "  - {kind: app, name: store, restore: true}\n";
    spec.app_recorder = "store";
  }
  StartLab(spec);
  for (const bool standby : {false, true})
    EditSite(standby, "    services:", "    cut_interval: 10ms\n    services:");
  for (const lab::Host& host : lab().spec().AllHosts()) {
    if (app == "shards" && host.kind == lab::Host::Kind::kBackend)
      stores_[host.Name()] = StartStore(host.Name());
  }
  AwaitCaughtUp();
}

lab::Process StandbyLabTest::StartStore(const std::string& host, Command options) {
  options.insert(options.begin(), {TestProgram("logged-store"), PortOfShard(host)});
  const lab::Process store = Background(host, options);
  Await("the store on " + host, [&] {
    return On(host, {"redis-cli", "-p", PortOfShard(host), "ping"}).out == "PONG\n";
  });
  return store;
}

void StandbyLabTest::TearDown() {
  if (chain_) StopChain();
  LabTest::TearDown();
}

Output StandbyLabTest::StandbyCtl(Command arguments) const {
  arguments.insert(arguments.begin(), "beaverctl");
  return On("standby-controller", arguments);
}

v1::SiteStatus StandbyLabTest::Site(bool standby) const {
  return Must(AdminClient((standby ? lab().Standby() : lab()).ControllerTarget()).GetStandby())
      .groups(0);
}

// The ids of the rounds in flight may have switched already.
void StandbyLabTest::AwaitCaughtUp(bool at_standby) const {
  const uint64_t issued =
      Must(AdminClient((at_standby ? lab() : lab().Standby()).ControllerTarget()).GetStatus())
          .groups(0)
          .sid();
  Await("the standby to catch up", [&] {
    return std::ranges::all_of(Site(at_standby).shards(), [&](const v1::SiteStatus::Shard& shard) {
      return shard.applied() > issued && shard.problem().empty();
    });
  });
}

void StandbyLabTest::AwaitShardProblem(const std::string& text, bool standby) const {
  Await("a shard to say " + text, [&] {
    return std::ranges::any_of(Site(standby).shards(), [&](const v1::SiteStatus::Shard& shard) {
      return shard.problem().find(text) != std::string::npos;
    });
  });
}

void StandbyLabTest::Promote(Command options) const {
  options.insert(options.begin(), {"beaverctl", "promote", "--group", "web", "--yes"});
  EXPECT_THAT(MustOn("standby-controller", options), HasSubstr("is the primary now"));
}

void StandbyLabTest::EditSite(bool standby, const std::string& old_text,
                              const std::string& new_text) const {
  const AdminClient site((standby ? lab().Standby() : lab()).ControllerTarget());
  v1::ApplyConfigRequest request;
  request.set_yaml(FormatServices(Must(site.GetConfig())));
  ASSERT_GT(absl::StrReplaceAll({{old_text, new_text}}, request.mutable_yaml()), 0)
      << request.yaml();
  Must(site.ApplyConfig(request));
}

int StandbyLabTest::FullCopiesTo(const std::string& host) const {
  const std::vector<std::string> parts =
      absl::StrSplit(Must(ReadFile(FolderOf(host) / "backend.log")), "a full copy begins");
  return static_cast<int>(parts.size()) - 1;
}

std::string StandbyLabTest::Redis(const std::string& host, Command arguments) const {
  arguments.insert(arguments.begin(), {"redis-cli", "-p", PortOfShard(host)});
  const std::string out = MustOn(host, arguments);
  return out.substr(0, out.size() - 1);
}

// The keys are in the slots of a cluster's first and second node.
void StandbyLabTest::StartChain(const char* vip) {
  const auto shards = std::make_shared<std::vector<RedisClient>>();
  for (const int port : {7000, 7001})
    chain_sockets_.emplace_back(dup(shards->emplace_back(lab(), "client", vip, port).fd()));
  chain_.emplace([shards, before = steps_](int64_t step) {
    (*shards)[(before + step) % 2].Call({"INCR", (before + step) % 2 == 0 ? "b" : "c"});
  });
}

void StandbyLabTest::AwaitSteps(int64_t more) const {
  Await("the chain to go on",
        [this, wanted = chain_->done() + more] { return chain_->done() >= wanted; });
}

// After a disaster, no answer would ever come.
int64_t StandbyLabTest::StopChain() {
  for (const UniqueFd& socket : std::exchange(chain_sockets_, {})) {
    if (lab().Processes({lab::Host::Kind::kSlb}).empty()) shutdown(socket.get(), SHUT_RDWR);
  }
  try {
    chain_->Stop();
  } catch (const std::runtime_error&) {  // NOLINT(bugprone-empty-catch): a fence or a disaster has
                                         // ended it.
  }
  steps_ += chain_->done();
  chain_.reset();
  return steps_;
}

int64_t StandbyLabTest::Prefix(const char* vip) const {
  const int64_t even = std::stoll("0" + RedisClient(lab(), "client", vip, 7000).Call({"GET", "b"}));
  const int64_t odd = std::stoll("0" + RedisClient(lab(), "client", vip, 7001).Call({"GET", "c"}));
  EXPECT_THAT(odd - even, AnyOf(0, 1)) << "the chain has a gap";
  return even + odd;
}

}  // namespace beaver::test
