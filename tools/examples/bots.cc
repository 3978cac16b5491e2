// Finds scrapers. A person searches and then asks for the stock of a result, and a bot only asks
// for stock. So a client with more stock requests than searches is a bot, but only in a consistent
// cut: the two requests go to different backends, and all that links them is the client.

#include "tools/examples/example.h"

namespace example {
namespace {

constexpr int kShoppers = 20;

int64_t CountRequest(const Request& request, const Update& update) {
  update([&](State& state) { ++state[request.verb + "/" + request.key]; });
  return 0;
}

struct Accuracy {
  int64_t true_positives = 0;
  int64_t false_positives = 0;
  int64_t true_negatives = 0;
  int64_t false_negatives = 0;
};

// The clients numbered below `bots` are bots.
Accuracy FindBots(Method method, int bots) {
  const Crowd crowd(kShoppers, [=](Client& client, int number) {
    if (number >= bots) client.Call(client.Random(kBackends), {"search", std::to_string(number)});
    client.Call(client.Random(kBackends), {"stock", std::to_string(number)});
  });
  Accuracy accuracy;
  Observe(method, [&](const Cut& cut, int count) {
    State total = Total(cut);
    for (int number = 0; number < kShoppers; ++number) {
      if (total[fmt::format("stock/{}", number)] > total[fmt::format("search/{}", number)]) {
        ++(number < bots ? accuracy.true_positives : accuracy.false_positives);
      } else {
        ++(number < bots ? accuracy.false_negatives : accuracy.true_negatives);
      }
    }
    return count < kSnapshots;
  });
  return accuracy;
}

bool RunBots() {
  fmt::print("Each of {} clients, judged in each of {} snapshots.\n\n", kShoppers, kSnapshots);
  constexpr const char* kRow = "{:>5}  {:<9} {:>10} {:>14} {:>13} {:>11}\n";
  fmt::print(kRow, "BOTS", "METHOD", "BOT FOUND", "PERSON BLAMED", "PERSON CLEAR", "BOT MISSED");
  std::map<Method, int64_t> mistakes;
  bool found = true;
  for (const int percent : {0, 5, 10}) {
    for (const Method method : kMethods) {
      const Accuracy accuracy = FindBots(method, kShoppers * percent / 100);
      fmt::print(kRow, fmt::format("{} %", percent), Name(method), accuracy.true_positives,
                 accuracy.false_positives, accuracy.true_negatives, accuracy.false_negatives);
      mistakes[method] += accuracy.false_positives;
      found = found && (percent == 0 || accuracy.true_positives > 0);
    }
  }
  fmt::print("\n");
  return Conclude(mistakes) && found;
}

}  // namespace

Example Bots() { return {CountRequest, RunBots}; }

}  // namespace example
