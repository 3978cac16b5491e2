// The dashboard and the alerts, against a real Prometheus.

#include <absl/strings/str_replace.h>
#include <yaml-cpp/yaml.h>

#include <nlohmann/json.hpp>
#include <regex>

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

constexpr const char* kAlertRules = BEAVER_SOURCE "/deploy/monitoring/alerts.yml";

// Each must give data. An alert's own query gives none while all is well, so its selectors stand
// in.
std::vector<std::string> ShippedQueries() {
  std::vector<std::string> queries;
  const auto dashboard =
      nlohmann::json::parse(Must(ReadFile(BEAVER_SOURCE "/deploy/monitoring/dashboard.json")));
  for (const auto& panel : dashboard["panels"]) {
    for (const auto& target : panel["targets"]) {
      queries.push_back(absl::StrReplaceAll(target["expr"].get<std::string>(),
                                            {{"$group", "web"}, {"$__rate_interval", "1m"}}));
    }
  }
  const std::regex selector(R"(beaver_\w+(\{[^}]*\})?)");
  const YAML::Node alerts = YAML::LoadFile(kAlertRules);
  for (const auto& rule : alerts["groups"][0]["rules"]) {
    const auto text = rule["expr"].as<std::string>();
    queries.insert(queries.end(), std::sregex_token_iterator(text.begin(), text.end(), selector),
                   {});
  }
  return queries;
}

TEST(Alerts, FireWhenTheyShould) {
  const Output output =
      Must(lab::Run({"promtool", "test", "rules", BEAVER_SOURCE "/tests/e2e/alerts.yml"}));
  EXPECT_EQ(output.exit_code, 0) << output.out << output.err;
}

using DashboardTest = LabTest;

TEST_F(DashboardTest, EveryQueryGivesDataAndNoAlertIsRaised) {
  StartLab(Roomy({.slbs = 1,
                  .backends = 1,
                  .app = "redis-shards",
                  .limits = {"name: flood, packets: 5000/s"},
                  .standby = true}));
  const Path standby = FolderOf("standby-controller") / "controller.yaml";
  Must(WriteFile(standby, Must(ReadFile(standby)) + "metrics: 198.18.6.2:7430\n"));
  Must(lab().Restart("standby-controller"));
  EditSettings("controller0", "store:", "metrics: 198.18.2.2:7430\nstore:");
  EditSettings("slb0", "run_dir:", "metrics: 198.18.2.10:7431\nrun_dir:");
  EditSettings("backend0", "run_dir:", "metrics: 198.18.1.10:7432\nrun_dir:");
  AwaitVerdict("accepted");
  const Path config =
      scratch_.Write("prometheus.yml",
                     fmt::format(R"(global: {{scrape_interval: 500ms, evaluation_interval: 500ms}}
rule_files: [{}]
scrape_configs: [{{job_name: beaver, static_configs: [{{targets: ["198.18.2.2:7430", "198.18.2.10:7431", "198.18.1.10:7432", "198.18.6.2:7430"]}}]}}]
)",
                                 kAlertRules));
  Background("router", {"prometheus", "--config.file", config, "--storage.tsdb.path",
                        scratch_.path() / "data", "--web.listen-address", "127.0.0.1:9090"});
  Background("client", {"beaverctl", "watch", "--vip", kVip, "--rate", "100", "--for", "5m"});
  const auto ask = [&](const std::string& query) {
    return On("router", {"promtool", "query", "instant", "http://127.0.0.1:9090", query}).out;
  };
  const std::vector<std::string> queries = ShippedQueries();
  EXPECT_GT(queries.size(), 20);
  for (const std::string& query : queries) {
    Await("data from " + query,
          [&] { return std::regex_search(ask(query), std::regex("=> [0-9]")); });
  }
  Await("no alert",
        [&] { return ask("count(ALERTS) or vector(0)").find("=> 0 ") != std::string::npos; });
  const std::string rules = MustOn("router", {"curl", "-sS", "127.0.0.1:9090/api/v1/rules"});
  EXPECT_THAT(rules, AllOf(HasSubstr(R"("health":"ok")"), Not(HasSubstr(R"("health":"err")"))));
}

}  // namespace
}  // namespace beaver::test
